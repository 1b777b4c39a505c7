/* A node's metrics in Prometheus's text format. doc/metrics.md lists them. */
#pragma once

#include "cluster/health/health.h"
#include "server/admin/metrics.h"

#define PROMETHEUS_CONTENT_TYPE "text/plain; version=0.0.4; charset=utf-8"

void prometheus_write(struct buffer *text, const struct metrics *metrics,
                      const struct health *health, const struct server_config *config);
