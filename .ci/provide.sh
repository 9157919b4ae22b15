# shellcheck shell=bash
# Provides what the build, the tests and the benchmark need and the machine lacks. Source it from bash.
#
#   provide_build_tools                      C and C++ compilers, cmake and make
#   provide_command COMMAND DEBIAN_PACKAGE   one command, from the system's package manager
#   provide_venv                             tests/requirements.txt in target/venv, first on PATH
#   provide_venv_at DIRECTORY REQUIREMENTS   another Python environment; both paths are from the checkout
#   provide_conda_prefix PREFIX PACKAGE...   packages from conda-forge
#   provide_conda_programs                   rclone, s5cmd and SeaweedFS in target/conda, first on PATH
#
# Each does nothing when the thing is there already, and writes only to standard error.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Debian keeps sbin (nginx) off a user's PATH, and rustup's directory is only on a login shell's.
PATH=$PATH:/usr/sbin:/sbin:${CARGO_HOME:-${HOME:-}/.cargo}/bin

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# The name under which MANAGER knows a Debian package.
package_name() {
    case $1:$2 in
    dnf:g++ | zypper:g++) echo gcc-c++ ;;
    pacman:g++) echo gcc ;;
    pacman:python3 | pacman:python3-venv) echo python ;;
    dnf:python3-venv | zypper:python3-venv | apk:python3-venv) echo python3 ;;
    dnf:mount | zypper:mount | pacman:mount) echo util-linux ;;
    *:nginx-light) echo nginx ;;
    *) echo "$2" ;;
    esac
}

install_package() {
    local manager package
    for manager in apt-get dnf zypper pacman apk ""; do
        have "$manager" && break
    done
    [[ $manager ]] || die "no known package manager here; install what Debian calls $1, then run this again"
    package=$(package_name "$manager" "$1")
    ((EUID == 0)) || have sudo ||
        die "$package is missing and there is no sudo; have root install it with $manager, then run this again"

    echo "Installing $package with $manager" >&2
    case $manager in
    apt-get)
        # One unreachable source fails the update, yet the package may well come from another.
        [[ ${apt_updated:-} ]] || as_root apt-get -qq update || true
        apt_updated=yes
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get -qq -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "$package"
        ;;
    dnf) as_root dnf install -y "$package" ;;
    zypper) as_root zypper --non-interactive install "$package" ;;
    pacman) as_root pacman -S --needed --noconfirm "$package" ;;
    apk) as_root apk add "$package" ;;
    esac >&2 || die "$manager could not install $package; install it yourself, then run this again"
    hash -r
}

provide_command() {
    have "$1" && return
    install_package "$2"
    have "$1" || die "the package $2 is installed, but $1 is still not on PATH"
}

provide_build_tools() {
    have cargo || die "cargo is not on PATH; install Rust first (https://rustup.rs)"
    # The C++ compiler comes first because its package brings the C library's headers too.
    provide_command c++ g++
    provide_command cc gcc
    provide_command make make
    provide_command cmake cmake
}

provide_venv_at() {
    local venv=$repository/$1 requirements=$repository/$2 wanted
    # A venv holds absolute paths, so it is made again when the checkout moves.
    wanted=$(echo "$venv" && cat "$requirements")
    [[ -x $venv/bin/python && $(cat "$venv/provided" 2>/dev/null) == "$wanted" ]] && return
    provide_command python3 python3
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "the test clients need Python 3.11 or later as python3; this is $(python3 --version)"
    python3 -c 'import ensurepip' 2>/dev/null || install_package python3-venv
    echo "Installing the test clients in $venv" >&2
    python3 -m venv --clear "$venv" >&2 || die "could not make a Python environment in $venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r "$requirements" >&2 ||
        die "pip could not install $2"
    echo "$wanted" >"$venv/provided"
}

provide_venv() {
    provide_venv_at target/venv tests/requirements.txt
    export VIRTUAL_ENV=$repository/target/venv PATH=$repository/target/venv/bin:$PATH
    hash -r
}

provide_conda_prefix() {
    local prefix=$1 wanted=$*
    shift
    [[ $(cat "$prefix/provided" 2>/dev/null) == "$wanted" ]] && return
    have micromamba || die "the tests need $*; install micromamba, which fetches from conda-forge, then run this again"
    echo "Installing $* in $prefix" >&2
    rm -rf "$prefix"
    micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2 ||
        die "micromamba could not install $*"
    echo "$wanted" >"$prefix/provided"
}

# Programs that Debian lacks, or has only in an old version. Without micromamba, those on PATH will do.
provide_conda_programs() {
    ! have micromamba && have rclone && have s5cmd && have weed && return
    provide_conda_prefix "$repository/target/conda" rclone=1.73.3 s5cmd=2.3.0 seaweedfs=4.18
    PATH=$repository/target/conda/bin:$PATH
    hash -r
}
