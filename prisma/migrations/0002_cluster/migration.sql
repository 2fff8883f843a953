ALTER TABLE "Job"
    ADD COLUMN "project" TEXT NOT NULL DEFAULT 'default',
    ADD COLUMN "priority" INTEGER NOT NULL DEFAULT 0,
    ADD COLUMN "cpuBytes" DOUBLE PRECISION NOT NULL DEFAULT 0,
    ADD COLUMN "gpuBytes" DOUBLE PRECISION NOT NULL DEFAULT 0,
    ADD COLUMN "lease" INTEGER NOT NULL DEFAULT 0,
    ADD COLUMN "worker" TEXT,
    ADD COLUMN "dueAt" TIMESTAMPTZ(3) NOT NULL DEFAULT now(),
    ADD COLUMN "attempts" INTEGER NOT NULL DEFAULT 0,
    ADD COLUMN "setback" TEXT,
    ADD COLUMN "tokensPerBatch" INTEGER,
    ADD COLUMN "savedAt" TIMESTAMP(3);

DROP INDEX "Job_idempotencyKey_key";
DROP INDEX "Job_status_serial_idx";
CREATE UNIQUE INDEX "Job_project_idempotencyKey_key" ON "Job"("project", "idempotencyKey");
CREATE INDEX "Job_project_serial_idx" ON "Job"("project", "serial");
CREATE INDEX "Job_project_status_serial_idx" ON "Job"("project", "status", "serial");
CREATE INDEX "Job_status_priority_serial_idx" ON "Job"("status", "priority" DESC, "serial");
CREATE INDEX "Job_checkpointId_idx" ON "Job"("checkpointId");

ALTER TABLE "Artifact" ADD COLUMN "project" TEXT NOT NULL DEFAULT 'default';

DROP INDEX "Artifact_kind_serial_idx";
CREATE INDEX "Artifact_project_serial_idx" ON "Artifact"("project", "serial");
CREATE INDEX "Artifact_project_kind_serial_idx" ON "Artifact"("project", "kind", "serial");

CREATE TABLE "SavedState" (
    "jobId" TEXT NOT NULL,
    "name" TEXT NOT NULL,
    "value" JSON NOT NULL,
    "sha256" TEXT,

    CONSTRAINT "SavedState_pkey" PRIMARY KEY ("jobId", "name"),
    CONSTRAINT "SavedState_jobId_fkey" FOREIGN KEY ("jobId")
        REFERENCES "Job"("id") ON DELETE CASCADE ON UPDATE CASCADE
);

CREATE TABLE "JobArtifact" (
    "jobId" TEXT NOT NULL,
    "artifactId" TEXT NOT NULL,
    "isOutput" BOOLEAN NOT NULL,

    CONSTRAINT "JobArtifact_pkey" PRIMARY KEY ("jobId", "artifactId"),
    CONSTRAINT "JobArtifact_jobId_fkey" FOREIGN KEY ("jobId")
        REFERENCES "Job"("id") ON DELETE CASCADE ON UPDATE CASCADE,
    CONSTRAINT "JobArtifact_artifactId_fkey" FOREIGN KEY ("artifactId")
        REFERENCES "Artifact"("id") ON DELETE CASCADE ON UPDATE CASCADE
);

CREATE INDEX "JobArtifact_artifactId_idx" ON "JobArtifact"("artifactId");

-- Existing jobs name their inputs in their plans, and their outputs in their steps.
INSERT INTO "JobArtifact" ("jobId", "artifactId", "isOutput")
SELECT DISTINCT job."id", artifact."id", FALSE
FROM "Job" job
CROSS JOIN regexp_matches(job."plan"::text, '"artifact:(\w+)"', 'g') AS found
JOIN "Artifact" artifact ON artifact."id" = found[1];

INSERT INTO "JobArtifact" ("jobId", "artifactId", "isOutput")
SELECT DISTINCT job."id", artifact."id", TRUE
FROM "Job" job
CROSS JOIN regexp_matches(concat(job."steps", to_json(job."checkpointId")), '"(\w{24})"', 'g') AS found
JOIN "Artifact" artifact ON artifact."id" = found[1]
ON CONFLICT DO NOTHING;

CREATE TABLE "Hold" (
    "sha256" TEXT NOT NULL,
    "holder" TEXT NOT NULL,
    "expiresAt" TIMESTAMPTZ(3),

    CONSTRAINT "Hold_pkey" PRIMARY KEY ("sha256", "holder")
);

CREATE TYPE "Role" AS ENUM ('read', 'submit', 'admin');

CREATE TABLE "ApiKey" (
    "id" TEXT NOT NULL,
    "serial" SERIAL NOT NULL,
    "project" TEXT NOT NULL,
    "name" TEXT NOT NULL,
    "role" "Role" NOT NULL,
    "hash" TEXT NOT NULL,
    "createdAt" TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "revokedAt" TIMESTAMP(3),

    CONSTRAINT "ApiKey_pkey" PRIMARY KEY ("id")
);

CREATE UNIQUE INDEX "ApiKey_serial_key" ON "ApiKey"("serial");
CREATE UNIQUE INDEX "ApiKey_hash_key" ON "ApiKey"("hash");
