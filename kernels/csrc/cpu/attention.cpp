// Causal attention with a query in each lane, so that the softmax never crosses lanes.
#include "../common/attention.h"

#include "tile.h"

namespace {

class HeadWork {
 public:
  explicit HeadWork(const Attention& args)
      : args_(args),
        keys_(args.key_count * args.head_dim),
        values_(args.key_count * args.head_dim),
        tile_(tile_room(args.head_dim)),
        scores_(tile_room(args.key_count)) {}

  void run(int64_t sample, int64_t head) {
    const int64_t key_head = head / (args_.heads / args_.key_heads);
    // Rows that lie a power of two apart would evict each other from the cache.
    const size_t row_bytes = args_.head_dim * sizeof(float);
    for (int64_t key = 0; key < args_.key_count; ++key) {
      std::memcpy(keys_ + key * args_.head_dim, row_of(args_.keys, sample, key_head, key),
                  row_bytes);
      std::memcpy(values_ + key * args_.head_dim, row_of(args_.values, sample, key_head, key),
                  row_bytes);
    }
    for (int64_t first = 0; first < args_.query_count; first += kTileTokens) {
      attend(sample, head, first, smaller(kTileTokens, args_.query_count - first));
    }
  }

 private:
  void attend(int64_t sample, int64_t head, int64_t first, int64_t count) {
    const int64_t head_dim = args_.head_dim;
    const int64_t keys = keys_seen_by(args_, first + count - 1);
    const int vectors = vectors_for(count);

    gather(tile_, count, head_dim,
           [&](int64_t at) { return row_of(args_.queries, sample, head, first + at); });
    for (int64_t at = 0; at < head_dim * vectors; ++at) tile_[at] *= float(args_.scaling);
    multiply({keys_, keys, head_dim, head_dim, 1}, tile_, vectors, scores_);

    Floats totals[kTileVectors];
    for (int vector = 0; vector < vectors; ++vector) {
      const int seen_by_all = keys_seen_by(args_, first + vector * kLanes);
      const Ints seen = lane_numbers() + seen_by_all;
      for (int key = seen_by_all; key < keys; ++key) {
        Floats& score = scores_[key * vectors + vector];
        score = key < seen ? score : splat(-kInfinity);
      }
      totals[vector] = exponentiate(scores_ + vector, vectors, keys);
    }

    multiply({values_, head_dim, keys, 1, head_dim}, scores_, vectors, tile_);
    for (int vector = 0; vector < vectors; ++vector) {
      const Floats factor = 1.0f / totals[vector];
      for (int64_t at = 0; at < head_dim; ++at) tile_[at * vectors + vector] *= factor;
    }
    scatter(tile_, count, head_dim, [&](int64_t at) {
      const int64_t token = sample * args_.query_count + first + at;
      return args_.outputs + (token * args_.heads + head) * head_dim;
    });
  }

  const Attention& args_;
  Buffer<float> keys_, values_;
  Buffer<Floats> tile_, scores_;
};

}  // namespace

ESPALIER_KERNEL(Attention, args, threads) {
#pragma omp parallel num_threads(threads)
  {
    HeadWork work(args);
#pragma omp for schedule(static)
    for (int64_t task = 0; task < args.samples * args.heads; ++task) {
      work.run(task / args.heads, task % args.heads);
    }
  }
}
