/* Changes the cluster secret while the cluster serves.
 *
 * SIGHUP gives the secret a new key, beside the old. From then on this node dials the other nodes
 * of its map, until each has shown in a handshake that the same key is its newest. It then retires
 * the old key, which ends the links that were made with it. Every node does this for itself, so it
 * needs no manager, and nothing of it is in the map.
 *
 * Meanwhile the old key is kept in the data directory, sealed with the new one, for a restart. */
#pragma once

#include "server/service.h"

struct rotation;

/* Call before the node is opened, and run `base` only after. The service has a secret, and `disk`
 * may be NULL. Both outlive the rotation. */
struct rotation *rotation_open(const struct service *service, struct event_base *base,
                               struct disk *disk, struct error *error);

/* Call once the disk has finished its jobs. Takes NULL. */
void rotation_free(struct rotation *rotation);
