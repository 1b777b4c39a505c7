/* Mappings of files that read as zeroes where the kernel would raise SIGBUS: where the device
 * fails, and past the end of the file. Any other SIGBUS still kills the process.
 *
 * The calls are safe from any thread, and their contracts are those of `struct disk`. */
#pragma once

#include "base/disk.h"

int disk_view_map(struct disk *disk, int file, size_t length, const char **view);
void disk_view_unmap(struct disk *disk, const char *view, size_t length);
int disk_view_remap(struct disk *disk, int file, const char *view, size_t offset, size_t length);
int disk_view_resident(struct disk *disk, const char *from, size_t length, unsigned char *pages);

/* The file has been written to: its views give up their zeroes, and show it again. This costs one
 * load unless some view has faulted. */
void disk_view_refresh(int file);
