"""The transport on UDP: nothing is acknowledged, and parity datagrams make up for lost ones."""
