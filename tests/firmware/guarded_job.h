#ifndef GUARDED_JOB_H
#define GUARDED_JOB_H

#include <stdio.h>

#include "job_record.h"

enum { NOT_A_JOB = -1 };

/* Runs a record with each buffer in a heap block of its exact size, so that a sanitizer sees any
 * step outside. Writes the output to `sink` unless that is NULL. Returns the decoder's status, or
 * NOT_A_JOB if the sizes in the record are out of bounds. */
int run_guarded(const uint8_t *data, size_t size, FILE *sink);

#endif
