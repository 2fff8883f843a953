import { Type } from "@sinclair/typebox";
import { limitsUnder } from "../../api/limits";
import * as api from "../../api/schemas";
import { MAX_FILES } from "../../api/values";
import type { Routes } from "../context";

export const uploadRoutes: Routes = (app, { platform, uploads }) => {
  app.get(
    "/v1/limits",
    {
      schema: {
        operationId: "getLimits",
        summary: "What an artifact may hold.",
        response: { 200: api.Limits },
      },
    },
    () => limitsUnder(platform.settings.ESPALIER_MAX_UPLOAD),
  );

  app.post(
    "/v1/uploads/missing",
    {
      schema: {
        operationId: "findMissingBlobs",
        summary: "Ask which of many files need uploading.",
        body: Type.Object({ hashes: Type.Array(api.Sha256, { maxItems: MAX_FILES }) }),
        response: { 200: Type.Object({ missing: Type.Array(api.Sha256) }) },
      },
    },
    async ({ project, body: { hashes } }) => {
      const sizes = await uploads.claim(project.name, hashes);
      return { missing: hashes.filter((sha256) => !sizes.has(sha256)) };
    },
  );

  app.post(
    "/v1/uploads",
    {
      schema: {
        operationId: "advanceUpload",
        summary:
          "Ask which parts of a file are still to be sent to /v1/blobs. With none, join them. " +
          "Repeat until it is complete.",
        body: api.Upload,
        response: { 200: api.UploadState },
      },
    },
    ({ project, body }) => uploads.advance(project.name, body),
  );
};
