-- CreateTable
CREATE TABLE "Project" (
    "name" TEXT NOT NULL,
    "hubToken" TEXT,
    "hasOperatorsToken" BOOLEAN NOT NULL DEFAULT false,
    "lastTurnAt" TIMESTAMPTZ(6),

    CONSTRAINT "Project_pkey" PRIMARY KEY ("name")
);

-- CreateTable
CREATE TABLE "CacheUse" (
    "key" TEXT NOT NULL,
    "jobId" TEXT NOT NULL,

    CONSTRAINT "CacheUse_pkey" PRIMARY KEY ("key","jobId")
);

-- CreateIndex
CREATE INDEX "CacheUse_jobId_idx" ON "CacheUse"("jobId");

-- AddForeignKey
ALTER TABLE "CacheUse" ADD CONSTRAINT "CacheUse_key_fkey" FOREIGN KEY ("key") REFERENCES "CacheEntry"("key") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "CacheUse" ADD CONSTRAINT "CacheUse_jobId_fkey" FOREIGN KEY ("jobId") REFERENCES "Job"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- Earlier entries name no job, so nothing could delete the text in them later, and some are of jobs
-- that are deleted already. An entry that is a string is an artifact's id, and spares a download.
DELETE FROM "CacheEntry" WHERE json_typeof("value") <> 'string';
