"""The image's health check: succeed if the server is ready. The image has no curl."""

import os
import sys
from http.client import HTTPConnection

if __name__ == "__main__":
    server = HTTPConnection("127.0.0.1", int(os.environ.get("ROADMIRROR_PORT") or 8000), timeout=4)
    try:
        server.request("GET", "/readyz")
        answer = server.getresponse()
    except OSError as error:
        sys.exit(f"No answer: {error}")
    print(answer.read().decode())
    sys.exit(answer.status != 200)
