import { Client } from "../../services/api/client";
import { download } from "../../services/cli/download";
import { uploadSources } from "../../services/cli/recipe-file";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { calibrationText, heldOutText, newFolder, tinyModel } from "./fixtures";

export const gateway = {
  ESPALIER_URL: process.env.ESPALIER_TEST_URL,
  ESPALIER_TOKEN: process.env.ESPALIER_TEST_TOKEN,
};
export const sharedClient = new Client(gateway.ESPALIER_URL, gateway.ESPALIER_TOKEN);

export function request(path, init = {}) {
  const headers = { authorization: `Bearer ${gateway.ESPALIER_TOKEN}`, ...init.headers };
  return fetch(gateway.ESPALIER_URL + path, { ...init, headers });
}

export const EVALUATED = { samples: 8, length: 32 };

export function tinyRecipe(model, stages, rest = {}) {
  const data = {
    calibration: { source: calibrationText(), samples: 16, length: 32 },
    evaluation: { source: heldOutText(), ...EVALUATED },
  };
  return { model: tinyModel(model), data, stages, ...rest };
}

export const endlessRecipe = (model) =>
  tinyRecipe(model, [{ method: "lr-qat", steps: 1_000_000, ranges: "minmax" }]);

export async function uploaded(recipe, client = sharedClient) {
  return uploadSources(client, await checkRecipe(recipe));
}

export async function submit(recipe, client = sharedClient) {
  return client.submit(await uploaded(recipe, client));
}

/** So that a test which fails does not leave an endless job on the one worker. */
export async function cancelAll() {
  for (const status of ["queued", "running"]) {
    for (const { id } of (await sharedClient.jobs({ status })).items) await sharedClient.cancel(id);
  }
}

export async function untilTraining({ id }, client = sharedClient) {
  for await (const event of client.events(id)) if (event.figures?.step) return;
}

export async function finished({ id }, client = sharedClient) {
  const events = [];
  for await (const event of client.events(id)) events.push(event);
  return { ...(await client.job(id)), events };
}

export async function runJob(recipe, client = sharedClient) {
  const job = await finished(await submit(recipe, client), client);
  expect(job.error).toBeNull();
  return job;
}

export async function pulled(id, client = sharedClient) {
  const folder = newFolder();
  await download(client, id, folder);
  return folder;
}

export async function weightsHash({ checkpoint }, client = sharedClient) {
  const { files } = await client.artifact(checkpoint);
  return files.find(({ path }) => path === "model.safetensors").sha256;
}
