/** An intermediate is a model on the way to a stage's result, such as a trial of `auto`. It ends with its stage. */
import type { Database } from "./database/connection";
import { lockArtifacts, removeArtifacts } from "./deletion";
import type { Holds } from "./holds";
import { ACTIVE } from "./jobs";

const KIND = "intermediate";

/** Deletes the intermediates that no unfinished job uses. `finishedBy` names a job that is done with its own. */
export async function sweepIntermediates(
  { database, holds }: { database: Database; holds: Holds },
  finishedBy?: string,
): Promise<void> {
  if (finishedBy) {
    const where = { jobId: finishedBy, artifact: { kind: KIND } };
    if ((await database.jobArtifact.deleteMany({ where })).count === 0) return;
  }
  const unused = { kind: KIND, jobs: { none: { job: { status: { in: ACTIVE } } } } };
  const found = await database.artifact.findMany({ where: unused, select: { id: true } });
  if (found.length === 0) return;

  const ids = found.map(({ id }) => id);
  const hashes = await database.$transaction(async (transaction) => {
    await lockArtifacts(transaction, ids);
    // A job may have taken one from the cache before the lock.
    const still = await transaction.artifact.findMany({ where: { ...unused, id: { in: ids } } });
    return removeArtifacts(
      transaction,
      still.map(({ id }) => id),
    );
  });
  await holds.sweep(hashes);
}
