"""The observer: which accesses and lock acquisitions of different tasks nothing keeps apart."""
