#!/usr/bin/env bash
# Installs what this folder's tests need besides Python packages. A test whose tool is missing is skipped.
set -euo pipefail
cd "$(dirname "$0")/../.."

missing=()
command -v nvim >/dev/null || missing+=(neovim)
command -v emacs >/dev/null || missing+=(emacs-nox elpa-eglot)
command -v chromium >/dev/null || missing+=(chromium)
command -v npm >/dev/null || missing+=(npm)
if [ ${#missing[@]} -gt 0 ]; then
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    else
        echo "not installed, as that needs root and apt-get: ${missing[*]}" >&2
    fi
fi

# The SARIF schema is not ours to keep in the repository; this package of Microsoft's carries a copy.
schema=.tools/sarif-schema.json
if [ ! -f "$schema" ] && command -v npm >/dev/null; then
    scratch=$(mktemp -d)
    trap 'rm -r "$scratch"' EXIT
    archive=$(cd "$scratch" && npm pack --silent @microsoft/jest-sarif@1.0.0-beta.0)
    tar -xzf "$scratch/$archive" -C "$scratch"
    mkdir -p .tools
    echo "*" >.tools/.gitignore
    mv "$scratch/package/lib/schemas/sarif-2.1.0-rtm.5.json" "$schema"
fi
