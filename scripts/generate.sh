#!/usr/bin/env bash
# Writes the code that comes from kernels/*.yaml, proto/, prisma/ and the gguf package, and the
# exported client. The code is committed, so that installing the package needs no generator.
source "$(dirname "$0")/tools.sh"

node bin/launch.js scripts/generate/main.ts
python scripts/generate/gguf_tables.py
clang-format -i kernels/csrc/generated/*.h

python -m grpc_tools.protoc -I proto sidecar.proto \
  --python_out kernels/espalier_sidecar/generated \
  --pyi_out kernels/espalier_sidecar/generated \
  --plugin=node_modules/.bin/protoc-gen-ts_proto \
  --ts_proto_out services/compression/tensor/generated \
  --ts_proto_opt outputServices=grpc-js,outputJsonMethods=false,outputPartialMethods=false \
  --ts_proto_opt removeEnumPrefix=true,unrecognizedEnum=false,annotateFilesWithVersion=false

# Generating does not use Prisma's schema engine, but downloads it unless some program is named.
PRISMA_SCHEMA_ENGINE_BINARY=$(command -v node) CHECKPOINT_DISABLE=1 prisma generate --no-hints

# What the package exports. Its libraries stay outside, for npm to install.
esbuild services/api/index.ts --bundle --packages=external --platform=node --target=es2022 \
  --log-level=warning --outfile=services/api/generated/client.js
dts-bundle-generator --silent --no-check --export-referenced-types=false \
  --out-file services/api/generated/client.d.ts services/api/index.ts
# The schemas lend the client their types, and are not in it.
sed -i.bak 's/^export declare const /declare const /' services/api/generated/client.d.ts
rm services/api/generated/client.d.ts.bak
