"""The server's settings: the service's own, and where to listen, whom to admit and how much."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import NoDecode, SettingsError

from roadmirror.errors import InputError
from roadmirror.service.settings import Settings

MIB = 1 << 20


class ServerSettings(Settings):
    """Each field is also the variable ``ROADMIRROR_<FIELD>``."""

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65_535)  # 0 takes any free port
    basemap_url: str | None = None

    api_key: SecretStr | None = None
    guard_reads: bool = False
    allow_keyless: bool = False
    allowed_hosts: Annotated[frozenset[str], NoDecode] = frozenset()

    max_body_bytes: PositiveInt = 16 * MIB
    max_rows: PositiveInt = 100_000
    max_requests_per_s: PositiveFloat = 2_000
    max_open_requests: PositiveInt = 512
    max_streams: PositiveInt = 256
    client_timeout_s: PositiveFloat = 60
    response_cache_bytes: PositiveInt = 192 * MIB

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split_hosts(cls, hosts: object) -> object:
        return hosts.lower().replace(",", " ").split() if isinstance(hosts, str) else hosts

    @field_validator("api_key")
    @classmethod
    def _check_key(cls, key: SecretStr | None) -> SecretStr | None:
        """A key that no header can carry would lock everyone out."""
        if key is not None:
            text = key.get_secret_value()
            if not (text.isascii() and text.isprintable() and text.split() == [text]):
                raise ValueError("give printable ASCII without spaces, or leave it unset")
        return key


def load_settings(**flags: object) -> ServerSettings:
    """Settings from the flags that were given (not None), then from the environment."""
    try:
        given = {name: value for name, value in flags.items() if value is not None}
        settings = ServerSettings(**given)  # type: ignore[arg-type]
    except ValidationError as error:
        # Without the values, which may be secrets.
        faults = (
            f"ROADMIRROR_{'_'.join(map(str, e['loc'][:1])).upper()}: {e['msg']}"
            for e in error.errors()
        )
        raise InputError(f"A setting is wrong. {'; '.join(faults)}.") from None
    except SettingsError as error:
        raise InputError(f"A setting is wrong: {error}.") from None
    if settings.guard_reads and settings.api_key is None:
        raise InputError("ROADMIRROR_GUARD_READS needs a key: set ROADMIRROR_API_KEY too.")
    return settings
