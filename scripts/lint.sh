#!/usr/bin/env bash
# Formatting, linters, type checkers and the import rule.
source "$(dirname "$0")/tools.sh"

prettier --check --log-level warn .
ruff format --check
clang-format --dry-run -Werror kernels/csrc/*
eslint .
ruff check
tsc
mypy
depcruise services
