#!/bin/sh
# Runs a script with the first suitable Python. Usage: preflight SCRIPT ARGUMENT PYTHON...
PATH=$PATH:/usr/local/bin:/usr/sbin:/sbin
script=$1 argument=$2
shift 2
seen=
for name in "$@"; do
    python=$(command -v "$name") || continue
    if "$python" -I -c 'import sys, ctypes, ssl, venv; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
        exec "$python" -I -B -c "$script" "$argument"
    fi
    seen="$seen $python is $("$python" -V 2>&1 | head -n 1);"
done
echo "problem: no Python 3.10 or later with ctypes, ssl and venv was found as $*;$seen" \
    "install one, and name it as \`python\` in the topology"
exit 1
