export interface ExampleStep {
  title: string;
  about: string;
  commands: string;
}

/** A job from start to end, for a POSIX shell with curl and jq. The steps share their variables. */
export function exampleSteps(gateway: string): ExampleStep[] {
  return [
    {
      title: "Set up",
      about: "Put your key in `ESPALIER_TOKEN`. The steps need `curl` and `jq`, and one shell.",
      commands: `api() {
  route=$1; shift
  curl -sS --fail-with-body -H "Authorization: Bearer $ESPALIER_TOKEN" "${gateway}$route" "$@"
}
post() { api "$1" -H 'Content-Type: application/json' --data-binary @-; }`,
    },
    {
      title: "Upload your files",
      about:
        "Send each file as a blob, and make an artifact of them. A recipe names that as " +
        "`artifact:ID`. For a model of your own, use `model=$(upload model my-model/*)`.",
      commands: `upload() {
  kind=$1; shift
  for file in "$@"; do
    api /v1/blobs -X POST -T "$file" | jq --arg path "\${file##*/}" '{path: $path, sha256}'
  done | jq -s --arg kind "$kind" '{kind: $kind, files: .}' | post /v1/artifacts |
    jq -r '"artifact:" + .id'
}
data=$(upload dataset text.txt)
model=hf:distilbert/distilgpt2`,
    },
    {
      title: "Check the recipe",
      about: "A plan predicts the result, and runs nothing. The stages are listed further down.",
      commands: `recipe='{
  "model": "'$model'",
  "data": { "calibration": "'$data'" },
  "stages": [{ "method": "quantize", "bits": 8 }]
}'
echo "$recipe" | post /v1/plans | jq .result`,
    },
    {
      title: "Submit it and wait",
      about: "The stream of events closes when the job has ended.",
      commands: `job=$(echo "$recipe" | post /v1/jobs | jq -r .id)
api /v1/jobs/$job/events -N
api /v1/jobs/$job | jq '{status, error, result: .report.result}'`,
    },
    {
      title: "Download the result",
      about: "The zip holds a Hugging Face model folder. Its link needs no key.",
      commands: `checkpoint=$(api /v1/jobs/$job | jq -r .checkpoint)
curl -sSfL -o result.zip "$(api /v1/artifacts/$checkpoint | jq -r .archiveUrl)"`,
    },
  ];
}
