"""ZeroMQ's CURVE: encryption, and a list of the clients that may connect."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from tofstream.analysis.vocabulary.errors import UserError

_KEY_CHARACTERS = 40


def create_keys(path: Path) -> tuple[Path, Path]:
    """Writes a new pair of keys. Returns the public file and the secret one."""
    if path.name in ("", ".."):
        raise UserError(f"{path}: this is no name; write one such as keys/daemon")
    public, secret = (path.with_name(path.name + suffix) for suffix in (".key", ".key_secret"))
    try:
        if public.exists():
            raise FileExistsError
        path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))
        zmq.auth.create_certificates(path.parent, path.name)
    except FileExistsError:
        raise UserError(f"{public}: there are keys of this name already; choose another") from None
    except OSError as error:
        raise UserError(f"{secret}: cannot be written ({error.strerror}); choose another place") from None
    return public, secret


def _read_keys(path: Path, needs_secret: bool = False) -> tuple[bytes, bytes]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        needed = [public, secret or b""] if needs_secret else [public]
        for key in needed:
            if len(key) != _KEY_CHARACTERS or not z85.decode(key):
                raise ValueError
    except (OSError, ValueError, KeyError, IndexError):
        suffix = ".key_secret" if needs_secret else ".key"
        raise UserError(f"{path}: holds no usable key; name a {suffix} file that `tofstream keys` wrote") from None
    return public, secret or b""


@dataclass(frozen=True)
class ClientKeys:
    """What the connecting side needs: the server's public key, and its own pair."""

    server: bytes
    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def read(cls, server_file: Path | None, secret_file: Path | None) -> "ClientKeys | None":
        """None if neither file is given."""
        if server_file is None and secret_file is None:
            return None
        if server_file is None or secret_file is None:
            raise UserError(f"{server_file or secret_file}: CURVE needs the server's key and our secret key; give both")
        return cls(_read_keys(server_file)[0], *_read_keys(secret_file, needs_secret=True))

    def secure(self, socket: zmq.Socket[bytes]) -> None:
        """Call it before connecting."""
        socket.curve_serverkey = self.server
        socket.curve_publickey = self.public
        socket.curve_secretkey = self.secret


@dataclass(frozen=True)
class ServerKeys:
    """What the binding side needs: the public keys of the clients that it lets in, and its own secret."""

    allowed: frozenset[bytes]
    secret: bytes = field(repr=False)

    @classmethod
    def read(cls, secret_file: Path | None, allowed: Path | None) -> "ServerKeys | None":
        """`allowed` is one client's key, or a folder of them. None if neither is given."""
        if secret_file is None and allowed is None:
            return None
        # Without a list, ZeroMQ would let any key in.
        if secret_file is None or allowed is None:
            raise UserError(f"{secret_file or allowed}: CURVE needs our secret key and the allowed keys; give both")
        files = sorted(allowed.glob("*.key")) if allowed.is_dir() else [allowed]
        if not files:
            raise UserError(f"{allowed}: holds no .key file; copy each client's there")
        return cls(frozenset(_read_keys(file)[0] for file in files), _read_keys(secret_file, needs_secret=True)[1])

    def callback(self, domain: str, key: bytes) -> bool:
        """What ZeroMQ's authenticator asks."""
        return key in self.allowed

    def guard(self, context: zmq.Context[zmq.Socket[bytes]], *sockets: zmq.Socket[bytes]) -> ThreadAuthenticator:
        """Call it before binding, and stop the authenticator before the context is destroyed."""
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        authenticator.configure_curve_callback("*", self)
        for socket in sockets:
            socket.curve_secretkey = self.secret
            socket.curve_server = True
        return authenticator
