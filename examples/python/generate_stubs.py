"""Writes the Python stubs for proto/ into the folder leasehold/, beside this file.

The protoc inside Debian's grpc_tools (3.5) cannot parse proto3's `optional`, but it can generate code from protos
that are parsed already. So buf, which the server's install brings, does the parsing.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PROTO = ROOT / "proto"
BUF = ROOT / "node_modules/.bin/buf"

if not BUF.exists():
    sys.exit(f'buf is not installed yet: run "npm start" or "npm run build" in {ROOT} first.')

with tempfile.TemporaryDirectory() as folder:
    parsed = Path(folder) / "leasehold.binpb"
    subprocess.run([BUF, "build", "--as-file-descriptor-set", "--output", parsed], cwd=ROOT, check=True)
    files = [path.relative_to(PROTO).as_posix() for path in PROTO.rglob("*.proto")]
    outputs = [f"--python_out={HERE}", f"--grpc_python_out={HERE}"]
    sys.exit(protoc.main(["protoc", f"--descriptor_set_in={parsed}", *outputs, *files]))
