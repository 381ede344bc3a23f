"""A throw-away authority, and PEM files that it has signed."""

import trustme

from geminet.tls import TlsFiles


class Authority:
    def __init__(self, folder, *, intermediate=False):
        folder.mkdir(exist_ok=True)
        self._folder, root, self.file = folder, trustme.CA(), folder / "ca.pem"
        root.cert_pem.write_to_path(self.file)
        self._ca = root.create_child_ca() if intermediate else root

    def issue(self, name, hosts=("127.0.0.1", "localhost")):
        """Good for a client, and for a server on these hosts. It trusts this authority."""
        issued = self._ca.issue_cert(*hosts)
        files = TlsFiles(self._folder / f"{name}.pem", self._folder / f"{name}.key", self.file)
        files.cert.write_bytes(b"".join(one.bytes() for one in issued.cert_chain_pems))
        issued.private_key_pem.write_to_path(files.key)
        return files
