"""Passwords and certificates. They are read when they are needed, and never become part of the settings."""

import os
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.mqtt.link import Broker
from tofstream.sources.tables import read_text

from .settings import MqttSettings
from .tables import station_path


def broker_of(settings: MqttSettings, folder: Path, password_variable: str = "TOFSTREAM_MQTT_PASSWORD") -> Broker:
    def path(written: str | None) -> Path | None:
        return station_path(folder, written) if written else None

    url, password = urlsplit(settings.url), os.environ.get(password_variable) if settings.username else None
    if password_file := path(settings.password_file):
        lines = [line for line in read_text(password_file).splitlines() if line.strip()]
        if len(lines) != 1:
            raise UserError(f"{password_file}: holds {len(lines)} lines; write the password alone, on one line")
        password = lines[0].strip()
    tls = None
    if url.scheme == "mqtts":
        at_fault = path(settings.ca_file)
        try:
            tls = ssl.create_default_context(cafile=at_fault)
            if at_fault := path(settings.certificate_file):
                tls.load_cert_chain(at_fault, path(settings.key_file), password="")
        except OSError as error:
            raise UserError(
                f"{at_fault}: cannot be used ({error.strerror}); name PEM files with no passphrase"
            ) from None
    return Broker(url.hostname or "", url.port or (8883 if tls else 1883), settings.username, password, tls)
