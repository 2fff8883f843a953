# Sourced by the other scripts: goes to the project's root and puts its tools on the PATH.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python_tools=$(node bin/launch.js scripts/python-tools.ts)
export PATH="$PWD/node_modules/.bin:$python_tools:$PATH"
