CREATE TYPE "JobStatus" AS ENUM ('queued', 'running', 'succeeded', 'failed', 'cancelled');

CREATE TABLE "Job" (
    "id" TEXT NOT NULL,
    "serial" SERIAL NOT NULL,
    "name" TEXT NOT NULL,
    "status" "JobStatus" NOT NULL DEFAULT 'queued',
    "progress" DOUBLE PRECISION NOT NULL DEFAULT 0,
    "plan" JSON NOT NULL,
    "steps" JSON NOT NULL DEFAULT '[]',
    "nextStep" INTEGER NOT NULL DEFAULT 0,
    "checkpointId" TEXT,
    "report" JSON,
    "error" JSON,
    "idempotencyKey" TEXT,
    "requestDigest" TEXT NOT NULL,
    "eventCount" INTEGER NOT NULL DEFAULT 0,
    "createdAt" TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "startedAt" TIMESTAMP(3),
    "finishedAt" TIMESTAMP(3),

    CONSTRAINT "Job_pkey" PRIMARY KEY ("id")
);

CREATE UNIQUE INDEX "Job_serial_key" ON "Job"("serial");
CREATE UNIQUE INDEX "Job_idempotencyKey_key" ON "Job"("idempotencyKey");
CREATE INDEX "Job_status_serial_idx" ON "Job"("status", "serial");

CREATE TABLE "JobEvent" (
    "jobId" TEXT NOT NULL,
    "number" INTEGER NOT NULL,
    "data" JSON NOT NULL,
    "createdAt" TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "JobEvent_pkey" PRIMARY KEY ("jobId", "number"),
    CONSTRAINT "JobEvent_jobId_fkey" FOREIGN KEY ("jobId")
        REFERENCES "Job"("id") ON DELETE CASCADE ON UPDATE CASCADE
);

CREATE TABLE "Artifact" (
    "id" TEXT NOT NULL,
    "serial" SERIAL NOT NULL,
    "kind" TEXT NOT NULL,
    "digest" TEXT NOT NULL,
    "parents" TEXT[],
    "createdAt" TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "Artifact_pkey" PRIMARY KEY ("id")
);

CREATE UNIQUE INDEX "Artifact_serial_key" ON "Artifact"("serial");
CREATE INDEX "Artifact_kind_serial_idx" ON "Artifact"("kind", "serial");

CREATE TABLE "ArtifactFile" (
    "artifactId" TEXT NOT NULL,
    "path" TEXT NOT NULL,
    "sha256" TEXT NOT NULL,
    "bytes" BIGINT NOT NULL,

    CONSTRAINT "ArtifactFile_pkey" PRIMARY KEY ("artifactId", "path"),
    CONSTRAINT "ArtifactFile_artifactId_fkey" FOREIGN KEY ("artifactId")
        REFERENCES "Artifact"("id") ON DELETE CASCADE ON UPDATE CASCADE
);

CREATE INDEX "ArtifactFile_sha256_idx" ON "ArtifactFile"("sha256");

CREATE TABLE "CacheEntry" (
    "key" TEXT NOT NULL,
    "value" JSON NOT NULL,
    "createdAt" TIMESTAMP(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "CacheEntry_pkey" PRIMARY KEY ("key")
);
