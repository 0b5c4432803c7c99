"""Sets the floor for reading a port: undoes COBS and checks each frame's CRC, and nothing more."""

import os
import select
import sys
import zlib
from contextlib import suppress

import serial
from cobs import cobs

READS, TTY_BYTES = 64, 4095


def main(device: str) -> None:
    port, rest = serial.Serial(device), b""
    print("ready", flush=True)
    while select.select([port], [], []):
        parts = [rest]
        with suppress(BlockingIOError):
            while len(parts) <= READS and (data := os.read(port.fileno(), TTY_BYTES)):
                parts.append(data)
        *records, rest = b"".join(parts).split(b"\0")
        for frame in map(cobs.decode, records):
            if zlib.crc32(frame[:-4]) != int.from_bytes(frame[-4:], "little"):
                sys.exit("a frame is damaged")


if __name__ == "__main__":
    main(*sys.argv[1:])
