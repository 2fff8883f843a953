-- AlterTable
ALTER TABLE "Job" ADD COLUMN "request" JSON,
ADD COLUMN "expectedAt" TIMESTAMP(3);

-- AlterTable
ALTER TABLE "Artifact" ADD COLUMN "name" TEXT NOT NULL DEFAULT '';
