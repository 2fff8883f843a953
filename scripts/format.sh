#!/usr/bin/env bash
source "$(dirname "$0")/tools.sh"

prettier --write --log-level warn .
ruff check --quiet --fix-only
ruff format --quiet
clang-format -i $(git ls-files --cached --others --exclude-standard "*.h" "*.cpp" "*.cu")
