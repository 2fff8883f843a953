/** Which servers an embedded platform uses, for its user and for workers that join it. */
import { liveRecords, publishRecord } from "../../platform/scratch";
import type { Settings } from "../../platform/settings";

const RECORD = "servers.json";
const SERVER_VARIABLE = /^(DATABASE_URL|REDIS_URL|S3_\w+)$/;

/** Leaves out the user, the password and the options. */
function placeOf(url: string): string {
  if (!URL.canParse(url)) return "";
  const { host, pathname } = new URL(url);
  return host ? ` at ${host}${pathname.replace(/\/$/, "")}` : "";
}

/** A shell may have these variables for another program, so the user is told of each. */
export function outsideServers(settings: Settings): string[] {
  const { DATABASE_URL, REDIS_URL, S3_ENDPOINT, S3_BUCKET } = settings;
  return [
    DATABASE_URL && `Using the Postgres${placeOf(DATABASE_URL)}, from DATABASE_URL.`,
    REDIS_URL && `Using the Redis${placeOf(REDIS_URL)}, from REDIS_URL.`,
    S3_ENDPOINT && `Using the bucket ${S3_BUCKET} at ${S3_ENDPOINT.host}, from S3_ENDPOINT.`,
  ].flatMap((line) => line || []);
}

export function recordServers(scratch: string, env: NodeJS.ProcessEnv): Promise<void> {
  const variables = Object.entries(env).filter(([name]) => SERVER_VARIABLE.test(name));
  return publishRecord(scratch, RECORD, JSON.stringify(Object.fromEntries(variables)));
}

/** The variables that name the servers of the platform that runs in the home, if one does. */
export async function runningServers(home: string): Promise<NodeJS.ProcessEnv | undefined> {
  const record = (await liveRecords(home, RECORD)).at(0);
  return record ? (JSON.parse(record) as NodeJS.ProcessEnv) : undefined;
}

/** Makes this process use exactly those servers. */
export function useServers(servers: NodeJS.ProcessEnv): void {
  for (const name of Object.keys(process.env)) {
    if (SERVER_VARIABLE.test(name)) delete process.env[name];
  }
  Object.assign(process.env, servers);
}
