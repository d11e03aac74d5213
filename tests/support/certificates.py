"""Folders for --tls, made with openssl."""

import shutil
import subprocess

from support.programs import require

NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"


def openssl(folder, words):
    require("openssl")
    subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)


class Authority:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        openssl(folder, f"req -x509 {NEW_KEY} -subj /CN=authority-{folder.name} -keyout ca.key -out ca.crt")

    def issue(self, name, *, host="IP:127.0.0.1", days=2, usage="serverAuth,clientAuth", trusting=()):
        """With no days, the certificate has expired. It trusts this authority and those of `trusting`."""
        folder = self.folder / name
        folder.mkdir()
        (folder / "extensions").write_text(f"subjectAltName={host}\nextendedKeyUsage={usage}\n")
        openssl(folder, f"req -new {NEW_KEY} -subj /CN={name} -keyout tls.key -out request")
        openssl(
            folder,
            f"x509 -req -in request -CA ../ca.crt -CAkey ../ca.key -CAcreateserial -days {days}"
            " -extfile extensions -out tls.crt",
        )
        shutil.copy(self.folder / "ca.crt", folder)
        with (folder / "ca.crt").open("a") as bundle:
            bundle.writelines((other.folder / "ca.crt").read_text() for other in trusting)
        return folder


def install(source, target, names=("ca.crt", "tls.crt", "tls.key")):
    """Copy a folder's files over those that a daemon is using."""
    for name in names:
        shutil.copy(source / name, target / name)
