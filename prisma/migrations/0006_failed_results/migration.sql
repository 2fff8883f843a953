ALTER TABLE "Artifact" ADD COLUMN "failure" TEXT, ADD COLUMN "isAccepted" BOOLEAN NOT NULL DEFAULT false;

-- Only a job that missed its floor has both failed and left a checkpoint.
UPDATE "Artifact" SET "failure" = "Job"."error"->>'message'
FROM "Job" WHERE "Job"."checkpointId" = "Artifact"."id" AND "Job"."status" = 'failed';
