-- AlterTable
ALTER TABLE "Job" ADD COLUMN "keywords" TEXT NOT NULL DEFAULT '',
ADD COLUMN "retryOf" TEXT;

-- AlterTable
ALTER TABLE "Artifact" ADD COLUMN "keywords" TEXT NOT NULL DEFAULT '';

-- lower() changes only ASCII under the C locale, so Latin, Greek and Cyrillic capitals are mapped here.
CREATE TEMPORARY TABLE letters AS
SELECT coalesce(string_agg(chr(code), '' ORDER BY code), '') AS capitals,
       coalesce(string_agg(chr(code + shift), '' ORDER BY code), '') AS smalls
FROM (VALUES (192, 214, 1, 32), (216, 222, 1, 32), (256, 302, 2, 1), (306, 310, 2, 1),
             (313, 327, 2, 1), (330, 374, 2, 1), (377, 381, 2, 1), (913, 929, 1, 32),
             (931, 939, 1, 32), (962, 962, 1, 1), (1024, 1039, 1, 80), (1040, 1071, 1, 32))
       AS ranges (low, high, step, shift),
     generate_series(low, high, step) AS code
WHERE current_setting('server_encoding') = 'UTF8';

UPDATE "Artifact" SET "keywords" = translate(lower("name"), capitals, smalls) FROM letters;

-- The plan is read as text, since the JSON operators refuse one whose prompts hold a null character.
UPDATE "Job" SET "keywords" = translate(lower(concat_ws(
    E'\n',
    "name",
    substring("plan"::text FROM '"model": ?"(hf:[^"@]*)'),
    (SELECT string_agg(DISTINCT found[1], E'\n')
     FROM regexp_matches("plan"::text, '"method": ?"([^"]*)"', 'g') AS found)
  )), capitals, smalls)
FROM letters;

DROP TABLE letters;
