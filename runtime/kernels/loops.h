/* The kernels, written once over the vector operations of whichever file includes this one.
 *
 * That file defines NAME, SYMBOL, LANES, GROUP and TILE, the types `element`, `weight`, `vector`,
 * `floats` and `scaler`, and the operations on them that are used below. */

INLINE size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

static void fill_border(const tflpack_convolution *c, element *workspace) {
  const element border = (element)(c->border + 128);
  for (size_t at = 0, end = c->workspace_length; at < end; at++) workspace[at] = border;
}

static void copy_images(const tflpack_convolution *c, const int8_t *input, size_t images,
                        element *workspace) {
  size_t rows = c->rows, length = c->row_length;
  if (c->pitch == length) length *= rows, rows = 1;
  for (size_t image = 0; image < images; image++)
    for (size_t row = 0; row < rows; row++, input += length)
      copy_unsigned(workspace + image * c->spacing + c->origin + row * c->pitch, input, length);
}

/* Computes `width` vectors of channels, from `channel` on, for every pixel. */
INLINE void convolve_channels(const tflpack_convolution *c, const element *workspace,
                              size_t pixel_count, size_t channel, const int width,
                              int8_t *output) {
  const size_t tap_count = c->tap_count, channels = c->channels;
  const int32_t *taps = c->taps;
  const weight *weights = (const weight *)c->weights + channel * tap_count * GROUP;
  scaler scalers[2];
  UNROLL for (int v = 0; v < width; v++) scalers[v] = scaler_at(&c->scaling, channel + v * LANES);

  for (size_t pixel = 0; pixel < pixel_count; pixel += TILE) {
    vector sums[TILE][2];
    const element *sources[TILE];
    UNROLL for (int p = 0; p < TILE; p++) {
      sources[p] = workspace + c->pixels[pixel + p];
      UNROLL for (int v = 0; v < width; v++) sums[p][v] = load(c->bias + channel + v * LANES);
    }
    size_t tap = 0;
    do {
      vector w[2];
      UNROLL for (int v = 0; v < width; v++)
        w[v] = load_weights(weights + (v * tap_count + tap) * LANES * GROUP);
      UNROLL for (int p = 0; p < TILE; p++) {
        vector inputs = repeat_group(sources[p] + taps[tap]);
        UNROLL for (int v = 0; v < width; v++) sums[p][v] = dot(sums[p][v], inputs, w[v]);
      }
    } while (++tap < tap_count);
    UNROLL for (int v = 0; v < width; v++) {
      const size_t first = channel + v * LANES, count = smaller(LANES, channels - first);
      UNROLL for (int p = 0; p < TILE; p++)
        if (pixel + p < pixel_count)
          finish(output + (pixel + p) * channels + first, sums[p][v], &scalers[v], count);
    }
  }
}

static void dense_pass(const tflpack_convolution *c, const element *workspace, size_t pixel_count,
                       int8_t *output) {
  size_t channel = 0;
  for (; channel + LANES < c->channels; channel += 2 * LANES)
    convolve_channels(c, workspace, pixel_count, channel, 2, output);
  if (channel < c->channels) convolve_channels(c, workspace, pixel_count, channel, 1, output);
}

static void depthwise_pass(const tflpack_convolution *c, const element *workspace,
                           size_t pixel_count, int8_t *output) {
  const size_t tap_count = c->tap_count, channels = c->channels;
  const int32_t *taps = c->taps;
  for (size_t channel = 0; channel < channels; channel += LANES) {
    const int32_t *weights = (const int32_t *)c->weights + channel * tap_count;
    const scaler scale = scaler_at(&c->scaling, channel);
    const size_t count = smaller(LANES, channels - channel);
    for (size_t pixel = 0; pixel < pixel_count; pixel += TILE) {
      vector sums[TILE];
      const element *sources[TILE];
      UNROLL for (int p = 0; p < TILE; p++) {
        sources[p] = workspace + c->pixels[pixel + p] + channel;
        sums[p] = load(c->bias + channel);
      }
      size_t tap = 0;
      do {
        const vector w = load(weights + tap * LANES);
        UNROLL for (int p = 0; p < TILE; p++)
          sums[p] = dot(sums[p], widen(sources[p] + taps[tap]), w);
      } while (++tap < tap_count);
      UNROLL for (int p = 0; p < TILE; p++)
        if (pixel + p < pixel_count)
          finish(output + (pixel + p) * channels + channel, sums[p], &scale, count);
    }
  }
}

INLINE void in_passes(const tflpack_convolution *c, const int8_t *input, size_t images,
                      element *workspace, int8_t *output,
                      void (*pass)(const tflpack_convolution *, const element *, size_t, int8_t *)) {
  fill_border(c, workspace);
  for (size_t image = 0; image < images; image += c->images_per_pass) {
    const size_t count = smaller(c->images_per_pass, images - image);
    copy_images(c, input + image * c->rows * c->row_length, count, workspace);
    pass(c, workspace, count * c->pixel_count, output + image * c->pixel_count * c->channels);
  }
}

static void convolve(const tflpack_convolution *c, const int8_t *input, size_t images,
                     void *workspace, int8_t *output) {
  in_passes(c, input, images, workspace, output, dense_pass);
}

static void convolve_depthwise(const tflpack_convolution *c, const int8_t *input, size_t images,
                               void *workspace, int8_t *output) {
  in_passes(c, input, images, workspace, output, depthwise_pass);
}

INLINE void add_vector(const int8_t *a, int32_t a_zero, const int8_t *b, int32_t b_zero,
                       const scaler *b_scale, const scaler *sum_scale, size_t count,
                       int8_t *output) {
  vector scaled_b = scale_by(centred(b, b_zero, 20), b_scale);
  finish(output, plus(centred(a, a_zero, 19), scaled_b), sum_scale, count);
}

static void add(const int8_t *a, int32_t a_zero, const int8_t *b, const tflpack_scaling *b_scaling,
                const tflpack_scaling *sum_scaling, size_t count, int8_t *output) {
  const scaler b_scale = scaler_at(b_scaling, 0), sum_scale = scaler_at(sum_scaling, 0);
  const int32_t b_zero = b_scaling->zero_point;
  size_t at = 0;
  for (; at + LANES <= count; at += LANES)
    add_vector(a + at, a_zero, b + at, b_zero, &b_scale, &sum_scale, LANES, output + at);
  if (at < count) {
    int8_t last_a[LANES] = {0}, last_b[LANES] = {0};
    memcpy(last_a, a + at, count - at);
    memcpy(last_b, b + at, count - at);
    add_vector(last_a, a_zero, last_b, b_zero, &b_scale, &sum_scale, count - at, output + at);
  }
}

static void convolve_float(const float *input, const int32_t *pixels, size_t pixel_count,
                           const int32_t *taps, size_t tap_count, const float *weights,
                           size_t channels, float *output) {
  for (size_t channel = 0; channel < channels; channel += LANES, weights += tap_count * LANES) {
    const size_t bytes = smaller(LANES, channels - channel) * sizeof(float);
    for (size_t pixel = 0; pixel < pixel_count; pixel += TILE) {
      floats sums[TILE];
      const float *sources[TILE];
      UNROLL for (int p = 0; p < TILE; p++) {
        sources[p] = input + pixels[smaller(pixel + p, pixel_count - 1)];
        sums[p] = (floats){0};
      }
      for (size_t tap = 0; tap < tap_count; tap++)
        UNROLL for (int p = 0; p < TILE; p++)
          sums[p] = add_product(sums[p], sources[p][taps[tap]], weights + tap * LANES);
      UNROLL for (int p = 0; p < TILE; p++) {
        const floats sum = sums[p];
        if (pixel + p < pixel_count) memcpy(output + (pixel + p) * channels + channel, &sum, bytes);
      }
    }
  }
}

static void sum_rows(const int8_t *restrict input, size_t blocks, size_t rows, size_t length,
                     int32_t *restrict sums) {
  memset(sums, 0, blocks * length * sizeof *sums);
  for (size_t block = 0; block < blocks; block++, sums += length)
    for (size_t row = 0; row < rows; row++, input += length)
      for (size_t at = 0; at < length; at++) sums[at] += input[at];
}

const tflpack_instruction_set SYMBOL = {
    NAME, LANES, GROUP, sizeof(element), TILE,
    convolve, convolve_depthwise, add, convolve_float, sum_rows,
};
