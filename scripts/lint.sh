#!/usr/bin/env bash
# Formatting, linters, type checkers and the import rule.
source "$(dirname "$0")/tools.sh"

prettier --check --log-level warn .
ruff format --check
clang-format --dry-run -Werror $(git ls-files --cached --others --exclude-standard "*.h" "*.cpp" "*.cu")
eslint .
ruff check
tsc
tsc --project services/dashboard
mypy
depcruise services
