"""Passwords and certificates. They are read when they are needed, and never become part of the settings."""

import os
import ssl
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from pydantic import ValidationError

from tofstream.analysis.vocabulary.errors import UserError
from tofstream.sinks.mqtt.link import Broker
from tofstream.sources.stream.curve import ClientKeys, ServerKeys
from tofstream.sources.tables.text import read_text

from .settings import MqttSettings, Settings
from .tables import optional_path


class Credentials(NamedTuple):
    """What a daemon needs to reach its publisher, its windows and its broker."""

    source_keys: ClientKeys | None
    feed_keys: ServerKeys | None
    broker: Broker | None


def read_credentials(settings: Settings, folder: Path) -> Credentials:
    """Files are relative to `folder`. Raises UserError for one that cannot be used."""
    path = partial(optional_path, folder)
    return Credentials(
        ClientKeys.read(path(settings.source.server_key_file), path(settings.source.secret_key_file)),
        ServerKeys.read(path(settings.monitor.secret_key_file), path(settings.monitor.allowed_keys)),
        broker_of(settings.mqtt, folder) if settings.mqtt.url else None,
    )


def broker_of(settings: MqttSettings, folder: Path, password_variable: str = "TOFSTREAM_MQTT_PASSWORD") -> Broker:
    """Where the broker is and how to log in. Files are relative to `folder`; a password file beats the variable."""
    url = urlsplit(settings.url)
    password = _password(settings, folder, password_variable)
    tls = _tls_context(settings, folder) if url.scheme == "mqtts" else None
    usual_port = 8883 if tls else 1883
    return Broker(url.hostname or "", url.port or usual_port, settings.username, password, tls)


def broker_from_options(
    url: str, username: str | None, password_file: str | None, ca_file: str | None, password_variable: str
) -> Broker:
    """A broker that a command's options name, checked as a station file's is."""
    if "://" not in url:
        url = f"mqtt://{url}"
    try:
        settings = MqttSettings(url=url, username=username, password_file=password_file, ca_file=ca_file)
    except ValidationError as error:
        raise UserError(f"the broker is not usable: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    return broker_of(settings, Path(), password_variable)


def _password(settings: MqttSettings, folder: Path, variable: str) -> str | None:
    path = optional_path(folder, settings.password_file)
    if path is None:
        return os.environ.get(variable) if settings.username else None
    lines = [line for line in read_text(path).splitlines() if line.strip()]
    if len(lines) != 1:
        raise UserError(f"{path}: holds {len(lines)} lines; write the password alone, on one line")
    return lines[0].strip()


def _tls_context(settings: MqttSettings, folder: Path) -> ssl.SSLContext:
    authority = optional_path(folder, settings.ca_file)
    certificate = optional_path(folder, settings.certificate_file)
    at_fault = authority
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            at_fault = certificate
            context.load_cert_chain(certificate, optional_path(folder, settings.key_file), password="")
    except OSError as error:
        raise UserError(f"{at_fault}: cannot be used ({error.strerror}); name PEM files with no passphrase") from None
    return context
