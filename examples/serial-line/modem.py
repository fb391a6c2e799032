"""Readings over a serial line, or a radio modem that acts as one. It needs pyserial.

    PULM_INDEX=0 python examples/serial-line/modem.py /dev/ttyUSB0

A serial line carries bytes and not packets, so SLIP (RFC 1055) marks where each packet ends. pulm
checks every packet itself, so noise on the line only loses packets.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path

import serial

from pulm_node import Readings

END, ESCAPE = b"\xc0", b"\xdb"
ESCAPED_END, ESCAPED_ESCAPE = ESCAPE + b"\xdc", ESCAPE + b"\xdd"
LONGEST = 2**15


class SerialLine:
    def __init__(self, port):
        self.port, self.pending = port, b""

    def send(self, packet):
        escaped = packet.replace(ESCAPE, ESCAPED_ESCAPE).replace(END, ESCAPED_END)
        self.port.write(END + escaped + END)  # The first END cuts off any noise before it.

    def receive(self, timeout):
        if END not in self.pending.lstrip(END):  # The port's own timeout ends this read.
            self.pending = self.pending[-LONGEST:] + self.port.read(self.port.in_waiting or 1)
            self.pending += self.port.read(self.port.in_waiting)
        frame, end, rest = self.pending.lstrip(END).partition(END)
        if not end:
            return None
        self.pending = rest
        return frame.replace(ESCAPED_END, END).replace(ESCAPED_ESCAPE, ESCAPE)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name the serial port, as in: PULM_INDEX=0 python modem.py /dev/ttyUSB0")
    with (
        suppress(KeyboardInterrupt),
        serial.Serial(sys.argv[1], 9600, timeout=0.05, write_timeout=1) as port,
        Readings(Path(__file__).with_name("modem.toml"), transport=SerialLine(port)) as readings,
    ):
        while True:
            readings.publish("volts", 3.3 + readings.index / 10)  # Read your sensor here.
            print(f"volts by node: {readings.latest('volts').values}", flush=True)
            time.sleep(0.5)
