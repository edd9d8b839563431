"""JSON that any reader takes, for MQTT and `/health`."""

from typing import Any

import orjson


def to_json(content: dict[str, Any]) -> bytes:
    """UTF-8. Arrays become lists, and NaN and the infinities become null."""
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
