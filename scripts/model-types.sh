#!/usr/bin/env bash
# Derives the table of model types from the pinned transformers, tries each type at a tiny size, and
# writes docs/model-types.md. With some types as arguments, it only tries those.
source "$(dirname "$0")/tools.sh"

folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
[ $# -gt 0 ] || python -m scripts.model_types.describe services/compression/families/generated
python -m scripts.model_types.tiny "$folder" "$@"
node bin/launch.js scripts/sweep/index.ts "$folder" "$@"
prettier --write --log-level warn docs/model-types.md
