"""What guards a datagram: ChaCha20-Poly1305 with keys, and a checksum without."""

import zlib
from typing import Protocol

from pulm_net.datagrams.format import HEADER
from pulm_net.frames import Rejected


class Seal(Protocol):
    """Protects a datagram with a tag or checksum of `size` bytes."""

    size: int

    def close(self, header: bytes, serial: int, piece: bytes) -> bytes: ...

    def open(self, datagram: bytes, serial: int, sender: int) -> bytes:
        """Verify a datagram and return its piece, or else raise Rejected."""


def seal_of(incarnation_id: bytes, key: bytes | None, header_size: int = HEADER.size) -> Seal:
    return Cipher(incarnation_id, key, header_size) if key else Checksum(header_size)


class Checksum:
    """The seal without keys: a CRC-32, which detects damage but not forgery."""

    size = 4

    def __init__(self, header_size: int = HEADER.size) -> None:
        self._header_size = header_size

    def close(self, header: bytes, serial: int, piece: bytes) -> bytes:
        return (body := header + piece) + zlib.crc32(body).to_bytes(4)

    def open(self, datagram: bytes, serial: int, sender: int) -> bytes:
        if zlib.crc32(datagram[:-4]).to_bytes(4) != datagram[-4:]:
            raise Rejected("damaged")
        return datagram[self._header_size : -4]


class Cipher:
    """The seal with keys: ChaCha20-Poly1305.

    Each incarnation of a sender derives a key of its own, so its serial numbers can be the nonces,
    whichever numbers earlier incarnations used.
    """

    size = 16

    def __init__(self, incarnation_id: bytes, key: bytes, header_size: int) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        self._aead = ChaCha20Poly1305(
            HKDF(SHA256(), 32, incarnation_id, b"pulm datagrams").derive(key)
        )
        self._invalid, self._header_size = InvalidTag, header_size

    def close(self, header: bytes, serial: int, piece: bytes) -> bytes:
        return header + self._aead.encrypt(serial.to_bytes(12), piece, header)

    def open(self, datagram: bytes, serial: int, sender: int) -> bytes:
        header, sealed = datagram[: self._header_size], datagram[self._header_size :]
        try:
            return self._aead.decrypt(serial.to_bytes(12), sealed, header)
        except self._invalid:
            raise Rejected("other_keys", sender) from None
