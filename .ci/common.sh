# Shared by the scripts in this folder, which source it from the repository's root.

step() { printf '\n=== [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*"; }

# find_python MINOR...: print the first working CPython 3.MINOR. Each candidate is run, because
# a pyenv shim exists for every installed version but fails unless that one is selected.
find_python() {
    local minor candidate
    for minor in "$@"; do
        for candidate in "python3.$minor" python3 \
            "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3."$minor".*/bin/python; do
            "$candidate" -c "import sys, ensurepip, venv
assert sys.version_info[:2] == (3, $minor)
print(sys.executable)" 2>/dev/null && return
        done
    done
    return 1
}

# install VENV ARGUMENT...
install() { "$1/bin/python" -m pip install --quiet --disable-pip-version-check "${@:2}"; }

# copy_source FOLDER: copy what a build needs, and nothing already built.
copy_source() {
    mkdir -p "$1"
    tar -c --exclude '*.so' --exclude '*.c' --exclude __pycache__ \
        sklearn_asaga setup.py pyproject.toml Makefile MANIFEST.in ./*.md LICENSE | tar -x -C "$1"
}

# copy_tests FOLDER: copy the tests without the package, so that they import the installed one.
copy_tests() {
    mkdir -p "$1"
    tar -c --exclude __pycache__ --exclude _build \
        tests benchmarks examples doc ./*.md pyproject.toml | tar -x -C "$1"
}

# conda_env FOLDER ARGUMENT...: make an environment of conda-forge's packages.
conda_env() { micromamba create --yes --quiet --override-channels -c conda-forge -p "$@"; }
