"""Controls and devices, one file each, all behind the protocol in protocol.py."""
