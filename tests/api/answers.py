"""Reading the server's answers."""


def problem(response):
    """The status and code of an error, once its form is checked."""
    assert response.headers["content-type"] == "application/problem+json", response.text
    body = response.json()
    assert body["status"] == response.status_code
    assert body["title"]
    assert body["detail"]
    if response.status_code in (429, 503):
        assert int(response.headers["retry-after"]) > 0
    return response.status_code, body["code"]
