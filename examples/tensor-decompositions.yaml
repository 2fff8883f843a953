# The paper's Tucker and tensor train on three blocks, with its repair and its sweep over all blocks.
# The report sets the factors beside zeroing, and beside an SVD of their size.
name: gpt2-tucker-tt
model: hf:openai-community/gpt2
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - {
      method: decompose,
      scheme: tucker-tt,
      blocks: [6, 7, 8],
      sensitivity: true,
      steps: 60,
      batch: 4,
    }
