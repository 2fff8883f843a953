// Written by `npm run generate`.
export const TYPE_SCHEMAS: Record<string, object> = {
  "Report": {
    "description": "The contents of report.json.",
    "type": "object",
    "properties": {
      "format": {
        "type": "number",
        "const": 1
      },
      "parent": {
        "allOf": [
          {
            "type": "object",
            "properties": {
              "bytes": {
                "description": "The size of the weight files.",
                "type": "number"
              },
              "parameters": {
                "type": "number"
              }
            },
            "required": [
              "bytes",
              "parameters"
            ]
          },
          {
            "type": "object",
            "properties": {
              "bytesAt16Bits": {
                "type": "number"
              }
            },
            "required": [
              "bytesAt16Bits"
            ]
          },
          {
            "type": "object",
            "properties": {
              "residentBytes": {
                "description": "The size of the weights after `from_pretrained`. Reports of earlier releases lack it.",
                "type": "number"
              }
            }
          },
          {
            "type": "object",
            "properties": {
              "perplexity": {
                "type": "number"
              }
            },
            "required": [
              "perplexity"
            ]
          }
        ]
      },
      "result": {
        "allOf": [
          {
            "type": "object",
            "properties": {
              "bytes": {
                "description": "The size of the weight files.",
                "type": "number"
              },
              "parameters": {
                "type": "number"
              }
            },
            "required": [
              "bytes",
              "parameters"
            ]
          },
          {
            "type": "object",
            "properties": {
              "residentBytes": {
                "description": "The size of the weights after `from_pretrained`. Reports of earlier releases lack it.",
                "type": "number"
              }
            }
          },
          {
            "type": "object",
            "properties": {
              "perplexity": {
                "type": "number"
              },
              "kl": {
                "type": "number"
              },
              "esap": {
                "type": "number"
              },
              "top1": {
                "type": "number"
              }
            },
            "required": [
              "esap",
              "kl",
              "perplexity",
              "top1"
            ]
          },
          {
            "type": "object",
            "properties": {
              "ownBytes": {
                "description": "The size without the base model, if the result is a delta or has adapters.",
                "type": "number"
              },
              "ratio": {
                "description": "The compression ratio: the original model's size at 16 bits, over `bytes`.",
                "type": "number"
              }
            },
            "required": [
              "ownBytes",
              "ratio"
            ]
          }
        ]
      },
      "stages": {
        "type": "array",
        "items": {
          "type": "object",
          "properties": {
            "method": {
              "type": "string"
            },
            "summary": {
              "description": "What the stage did, in its method's words. Reports of earlier releases lack it.",
              "type": "string"
            },
            "seconds": {
              "type": "number"
            },
            "cached": {
              "type": "boolean"
            },
            "details": {
              "type": "object"
            },
            "artifacts": {
              "description": "Ids of what the stage stored, by kind.",
              "type": "object"
            }
          },
          "required": [
            "artifacts",
            "cached",
            "details",
            "method",
            "seconds"
          ]
        }
      },
      "data": {
        "type": "object",
        "properties": {
          "search": {
            "type": "object",
            "properties": {
              "samples": {
                "type": "number"
              },
              "tokens": {
                "type": "number"
              },
              "scoredTokens": {
                "description": "The tokens whose prediction counts, which prompts do not. Reports of earlier releases lack it.",
                "type": "number"
              },
              "overlapping": {
                "description": "How many samples were left out because the evaluation or a task has the same text.",
                "type": "number"
              },
              "mix": {
                "description": "How many samples each source of a mix gave.",
                "type": "array",
                "items": {
                  "type": "number"
                }
              },
              "selfGenerated": {
                "description": "The id of the artifact that holds the text, if the original model generated it.",
                "type": "string"
              }
            },
            "required": [
              "samples",
              "tokens"
            ]
          },
          "calibration": {
            "type": "object",
            "properties": {
              "samples": {
                "type": "number"
              },
              "tokens": {
                "type": "number"
              },
              "scoredTokens": {
                "description": "The tokens whose prediction counts, which prompts do not. Reports of earlier releases lack it.",
                "type": "number"
              },
              "overlapping": {
                "description": "How many samples were left out because the evaluation or a task has the same text.",
                "type": "number"
              },
              "mix": {
                "description": "How many samples each source of a mix gave.",
                "type": "array",
                "items": {
                  "type": "number"
                }
              },
              "selfGenerated": {
                "description": "The id of the artifact that holds the text, if the original model generated it.",
                "type": "string"
              }
            },
            "required": [
              "samples",
              "tokens"
            ]
          },
          "training": {
            "type": "object",
            "properties": {
              "samples": {
                "type": "number"
              },
              "tokens": {
                "type": "number"
              },
              "scoredTokens": {
                "description": "The tokens whose prediction counts, which prompts do not. Reports of earlier releases lack it.",
                "type": "number"
              },
              "overlapping": {
                "description": "How many samples were left out because the evaluation or a task has the same text.",
                "type": "number"
              },
              "mix": {
                "description": "How many samples each source of a mix gave.",
                "type": "array",
                "items": {
                  "type": "number"
                }
              },
              "selfGenerated": {
                "description": "The id of the artifact that holds the text, if the original model generated it.",
                "type": "string"
              }
            },
            "required": [
              "samples",
              "tokens"
            ]
          },
          "evaluation": {
            "type": "object",
            "properties": {
              "samples": {
                "type": "number"
              },
              "tokens": {
                "type": "number"
              },
              "scoredTokens": {
                "description": "The tokens whose prediction counts, which prompts do not. Reports of earlier releases lack it.",
                "type": "number"
              },
              "overlapping": {
                "description": "How many samples were left out because the evaluation or a task has the same text.",
                "type": "number"
              },
              "mix": {
                "description": "How many samples each source of a mix gave.",
                "type": "array",
                "items": {
                  "type": "number"
                }
              },
              "selfGenerated": {
                "description": "The id of the artifact that holds the text, if the original model generated it.",
                "type": "string"
              }
            },
            "required": [
              "samples",
              "tokens"
            ]
          }
        }
      },
      "verdict": {
        "description": "Reports that an earlier release stored lack this and the next five.",
        "type": "object",
        "properties": {
          "failure": {
            "description": "How the result missed its floor or a stage's target, which fails its job.",
            "type": "string"
          },
          "damage": {
            "description": "Heavy damage fails no job by itself.",
            "type": "string"
          }
        }
      },
      "intervals": {
        "description": "95% confidence intervals. `perplexityRatio` is the result's over the original's, on the same\ntext.",
        "type": "object",
        "properties": {
          "parentPerplexity": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          },
          "perplexity": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          },
          "perplexityRatio": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          },
          "kl": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          },
          "esap": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          },
          "top1": {
            "anyOf": [
              {
                "type": "array",
                "items": {
                  "type": "number"
                },
                "minItems": 2,
                "maxItems": 2
              },
              {
                "type": "null"
              }
            ]
          }
        },
        "required": [
          "esap",
          "kl",
          "parentPerplexity",
          "perplexity",
          "perplexityRatio",
          "top1"
        ]
      },
      "residualStream": {
        "type": "array",
        "items": {
          "description": "The shift after one block. Each figure is a mean over tokens.",
          "type": "object",
          "properties": {
            "angle": {
              "description": "The angle between the two hidden states, in degrees.",
              "type": "number"
            },
            "normRatio": {
              "description": "The result's norm over the original model's.",
              "type": "number"
            },
            "relativeError": {
              "type": "number"
            }
          },
          "required": [
            "angle",
            "normRatio",
            "relativeError"
          ]
        }
      },
      "tasks": {
        "type": "array",
        "items": {
          "type": "object",
          "properties": {
            "name": {
              "type": "string"
            },
            "type": {
              "enum": [
                "last-word",
                "multiple-choice"
              ],
              "type": "string"
            },
            "items": {
              "type": "number"
            },
            "parent": {
              "type": "object",
              "properties": {
                "accuracy": {
                  "type": "number"
                },
                "interval": {
                  "type": "array",
                  "items": {
                    "type": "number"
                  },
                  "minItems": 2,
                  "maxItems": 2
                },
                "normalizedAccuracy": {
                  "description": "A multiple-choice task's accuracy, with each choice's log-likelihood taken per character.",
                  "type": "number"
                },
                "perplexity": {
                  "description": "A last-word task's perplexity, per word.",
                  "type": "number"
                }
              },
              "required": [
                "accuracy",
                "interval"
              ]
            },
            "result": {
              "type": "object",
              "properties": {
                "accuracy": {
                  "type": "number"
                },
                "interval": {
                  "type": "array",
                  "items": {
                    "type": "number"
                  },
                  "minItems": 2,
                  "maxItems": 2
                },
                "normalizedAccuracy": {
                  "description": "A multiple-choice task's accuracy, with each choice's log-likelihood taken per character.",
                  "type": "number"
                },
                "perplexity": {
                  "description": "A last-word task's perplexity, per word.",
                  "type": "number"
                }
              },
              "required": [
                "accuracy",
                "interval"
              ]
            },
            "change": {
              "description": "The change in accuracy. Both models answer the same questions, so it is surer than either\nfigure.",
              "type": "object",
              "properties": {
                "value": {
                  "type": "number"
                },
                "interval": {
                  "anyOf": [
                    {
                      "type": "array",
                      "items": {
                        "type": "number"
                      },
                      "minItems": 2,
                      "maxItems": 2
                    },
                    {
                      "type": "null"
                    }
                  ]
                }
              },
              "required": [
                "interval",
                "value"
              ]
            }
          },
          "required": [
            "change",
            "items",
            "name",
            "parent",
            "result",
            "type"
          ]
        }
      },
      "exports": {
        "type": "array",
        "items": {
          "type": "object",
          "properties": {
            "format": {
              "enum": [
                "compressed-tensors",
                "gguf",
                "peft",
                "transformers",
                "vllm"
              ],
              "type": "string"
            },
            "artifact": {
              "description": "The id of an artifact with its files alone.",
              "type": "string"
            },
            "bytes": {
              "description": "The size of the export's weight files.",
              "type": "number"
            },
            "base": {
              "description": "The folder inside the export that holds the model which its adapters lie on, if it brings one.",
              "type": "string"
            },
            "splits": {
              "description": "The number of files of a GGUF export that is split.",
              "type": "number"
            },
            "needsPlugin": {
              "description": "True if vLLM needs Espalier's plugin to build the layers.",
              "type": "boolean"
            },
            "loraRank": {
              "description": "The largest rank of the export's adapters, if vLLM can serve them.",
              "type": "number"
            }
          },
          "required": [
            "artifact",
            "bytes",
            "format"
          ]
        }
      },
      "performance": {
        "type": "object",
        "properties": {
          "seconds": {
            "description": "The time from submission to the report.",
            "type": "number"
          },
          "spent": {
            "description": "These add up to `seconds`.",
            "type": "object",
            "properties": {
              "other": {
                "type": "number"
              },
              "sidecar": {
                "type": "number"
              },
              "download": {
                "type": "number"
              },
              "queue": {
                "type": "number"
              },
              "store": {
                "type": "number"
              }
            },
            "required": [
              "download",
              "other",
              "queue",
              "sidecar",
              "store"
            ]
          },
          "steps": {
            "type": "array",
            "items": {
              "type": "object",
              "properties": {
                "name": {
                  "type": "string"
                },
                "seconds": {
                  "type": "number"
                },
                "sidecar": {
                  "description": "The next three are parts of `seconds`. The sidecar's are by kind of call, such as `score` or\n`step`.",
                  "type": "object"
                },
                "device": {
                  "description": "What the sidecar ran on, unless everything came from the cache.",
                  "type": "string"
                },
                "threads": {
                  "type": "number"
                }
              },
              "required": [
                "name",
                "seconds",
                "sidecar"
              ]
            }
          },
          "kernels": {
            "type": "array",
            "items": {
              "type": "object",
              "properties": {
                "name": {
                  "type": "string"
                },
                "form": {
                  "type": "string"
                },
                "calls": {
                  "type": "number"
                }
              },
              "required": [
                "calls",
                "form",
                "name"
              ]
            }
          }
        },
        "required": [
          "kernels",
          "seconds",
          "spent",
          "steps"
        ]
      },
      "fingerprint": {
        "description": "A few of the evaluated model's logits, by which a user can tell that their load is the same model.",
        "type": "object",
        "properties": {
          "text": {
            "description": "The tokens are the first of this text. Earlier releases took them from the evaluation data.",
            "type": "string"
          },
          "tokens": {
            "type": "array",
            "items": {
              "type": "number"
            }
          },
          "topLogits": {
            "description": "The largest logit at each position except the last, and the next token's logit there.",
            "type": "array",
            "items": {
              "type": "number"
            }
          },
          "nextTokenLogits": {
            "type": "array",
            "items": {
              "type": "number"
            }
          }
        },
        "required": [
          "nextTokenLogits",
          "tokens",
          "topLogits"
        ]
      },
      "warnings": {
        "type": "array",
        "items": {
          "type": "string"
        }
      }
    },
    "required": [
      "data",
      "fingerprint",
      "format",
      "parent",
      "result",
      "stages",
      "warnings"
    ]
  },
  "PlanSummary": {
    "description": "The part of a plan that users see.",
    "type": "object",
    "properties": {
      "device": {
        "description": "The kind of worker that the memory is planned for.",
        "enum": [
          "cpu",
          "gpu"
        ],
        "type": "string"
      },
      "memoryBytes": {
        "description": "The peak memory on that device, under `budgetBytes`.",
        "type": "number"
      },
      "budgetBytes": {
        "description": "The budget of the largest live worker, for each of its ranks. If none is known it is null, and the figures are for a CPU.",
        "type": [
          "null",
          "number"
        ]
      },
      "leastMemoryBytes": {
        "description": "The smallest budget that the job runs in.",
        "type": "number"
      },
      "isPaged": {
        "description": "Whether any step is offloaded under `budgetBytes`, and keeps only some blocks in memory.",
        "type": "boolean"
      },
      "diskBytes": {
        "description": "The disk space of the original model, each stage's checkpoint and each export.",
        "type": "number"
      },
      "parent": {
        "allOf": [
          {
            "type": "object",
            "properties": {
              "bytes": {
                "description": "The size of the weight files.",
                "type": "number"
              },
              "parameters": {
                "type": "number"
              }
            },
            "required": [
              "bytes",
              "parameters"
            ]
          },
          {
            "type": "object",
            "properties": {
              "bytesAt16Bits": {
                "type": "number"
              }
            },
            "required": [
              "bytesAt16Bits"
            ]
          }
        ]
      },
      "warnings": {
        "type": "array",
        "items": {
          "type": "string"
        }
      },
      "stages": {
        "type": "array",
        "items": {
          "type": "object",
          "properties": {
            "method": {
              "type": "string"
            },
            "data": {
              "type": "array",
              "items": {
                "enum": [
                  "calibration",
                  "evaluation",
                  "search",
                  "training"
                ],
                "type": "string"
              }
            },
            "usesParent": {
              "type": "boolean"
            },
            "trainingSamples": {
              "description": "How many samples the stage trains on.",
              "type": "number"
            },
            "wholeModel": {
              "description": "If the stage needs the whole model in memory, this says how to avoid that.",
              "type": "string"
            },
            "addsTuning": {
              "type": "boolean"
            },
            "keepsSize": {
              "type": "boolean"
            },
            "onlyAddsAdapters": {
              "type": "boolean"
            },
            "bytes": {
              "description": "The size of the weight files.",
              "type": "number"
            },
            "parameters": {
              "type": "number"
            }
          },
          "required": [
            "bytes",
            "data",
            "method",
            "parameters",
            "trainingSamples",
            "usesParent"
          ]
        }
      },
      "exports": {
        "description": "Every export format is planned, whether or not the recipe asks for it.",
        "type": "array",
        "items": {
          "type": "object",
          "properties": {
            "format": {
              "enum": [
                "compressed-tensors",
                "gguf",
                "peft",
                "transformers",
                "vllm"
              ],
              "type": "string"
            },
            "isAllowed": {
              "type": "boolean"
            },
            "reason": {
              "description": "Why the export is not allowed, and how to get it.",
              "type": "string"
            },
            "bytes": {
              "description": "The size of the export's weight files, if the recipe asks for the export.",
              "type": "number"
            },
            "kernels": {
              "description": "The kernels that vLLM will choose, if the recipe asks for its export.",
              "type": "array",
              "items": {
                "type": "object",
                "properties": {
                  "scheme": {
                    "type": "string"
                  },
                  "weights": {
                    "description": "How many weight tensors have the scheme and get these kernels.",
                    "type": "number"
                  },
                  "byGpu": {
                    "description": "vLLM's kernel on each kind of GPU.",
                    "type": "object"
                  }
                },
                "required": [
                  "byGpu",
                  "scheme",
                  "weights"
                ]
              }
            }
          },
          "required": [
            "format",
            "isAllowed"
          ]
        }
      },
      "recipe": {
        "x-name": "Recipe"
      },
      "modelType": {
        "description": "The `model_type` of the model's config. Plans of earlier releases lack it.",
        "type": "string"
      },
      "result": {
        "description": "For a delta or an adapter, `ownBytes` is the size without the base model's files.",
        "allOf": [
          {
            "type": "object",
            "properties": {
              "bytes": {
                "description": "The size of the weight files.",
                "type": "number"
              },
              "parameters": {
                "type": "number"
              }
            },
            "required": [
              "bytes",
              "parameters"
            ]
          },
          {
            "type": "object",
            "properties": {
              "ownBytes": {
                "type": "number"
              }
            }
          }
        ]
      }
    },
    "required": [
      "budgetBytes",
      "device",
      "diskBytes",
      "exports",
      "isPaged",
      "leastMemoryBytes",
      "memoryBytes",
      "parent",
      "recipe",
      "result",
      "stages",
      "warnings"
    ]
  }
};
