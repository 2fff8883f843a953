/** Writes the constants and the kernels' argument structs for each language, and the API's schemas. */
import { readFileSync, writeFileSync } from "node:fs";
import { apiTypeSchemas } from "./api-types";
import { renderConstants } from "./constants";
import { readStructs } from "./structs";
import { structsInCpp } from "./structs-in-cpp";
import { structsInPython } from "./structs-in-python";

const constants = renderConstants(readFileSync("kernels/constants.yaml", "utf8"));
writeFileSync("services/compression/tensor/generated/constants.ts", constants.typescript);
writeFileSync("kernels/espalier_sidecar/generated/constants.py", constants.sidecar);
// A checkpoint's loader is a flat list of files, so its constants cannot lie in a folder of their own.
writeFileSync("kernels/espalier_sidecar/loader/espalier_constants.py", constants.loader);
writeFileSync("kernels/csrc/generated/constants.h", constants.cpp);

const structs = readStructs(readFileSync("kernels/arguments.yaml", "utf8"));
writeFileSync("kernels/csrc/generated/arguments.h", structsInCpp(structs));
writeFileSync("kernels/espalier_sidecar/native/generated/arguments.py", structsInPython(structs));

writeFileSync("services/gateway/openapi/generated/type-schemas.ts", apiTypeSchemas());
