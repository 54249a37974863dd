# Sourced by ./prospective and ./check: makes .venv, and installs the project there with the extras in $extras.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

if [ ! -x "$venv/bin/pip" ]; then
    python=
    for candidate in ${PYTHON:-python3.12 python3.13 python3.11 python3 /usr/bin/python3}; do
        if (cd "$root" && "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))') 2>/dev/null; then
            python=$candidate
            break
        fi
    done
    if [ -z "$python" ]; then
        echo "error: no Python 3.11 or later with venv was found. Install one ('apt install python3-venv'), or set PYTHON." >&2
        exit 2
    fi
    (cd "$root" && "$python" -m venv --clear .venv)
fi

stamp=$venv/installed-${extras:-base}
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing into $venv ..." >&2
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile --editable ".${extras:+[$extras]}") >&2
    # On all cores, where pip would use one. Some packages ship templates that are no valid Python.
    "$venv/bin/python" -W ignore -m compileall -qq -j 0 "$venv/lib" || true
    cp "$root/pyproject.toml" "$stamp"
fi
