/* Inside the fake disk: files and their names, each as the cache and as the device has them. */
#pragma once

#include "base/buffer.h"
#include "base/random.h"
#include "fake_disk.h"

enum { FAKE_NAME_BYTES = 256 };

struct fake_file {
    struct list entry;
    unsigned references; /* by names, name changes, open files and views */
    unsigned opens;
    size_t allocated_bytes; /* of a file that only holds room, and has no contents */
    struct buffer cached;
    struct buffer durable;
    struct list changes; /* what takes `durable` to `cached` */
    struct list views;
    struct buffer cold; /* a byte for each page; pages past its end are warm */
};

struct fake_view {
    struct list entry;
    struct fake_file *file;
    size_t length;
    size_t used; /* all after this much is still zeroes */
    char *bytes; /* a copy, kept up to date */
};

struct fake_name {
    char text[FAKE_NAME_BYTES];
    struct fake_file *file;
};

struct fake_directory {
    struct fake_name *names; /* in order */
    size_t count;
};

struct fake_files {
    struct random random;
    struct list files;
    struct fake_directory cached;
    struct fake_directory durable;
    struct list name_changes;
};

void fake_files_init(struct fake_files *files, uint64_t seed);
void fake_files_free(struct fake_files *files);

/* Returns NULL if there is none. */
struct fake_file *fake_files_find(const struct fake_files *files, const char *name);

/* Unsynced changes of names. A NULL `from` makes a new file, and a NULL `to` removes one. */
struct fake_file *fake_files_rename(struct fake_files *files, const char *from, const char *to);

/* Makes the changes of one name durable, or of all if it is NULL. */
void fake_files_sync_names(struct fake_files *files, const char *name);

/* Decides what becomes of all that is unsynced. Returns whether there was any. */
bool fake_files_cut_power(struct fake_files *files, enum fake_loss loss);

void fake_file_release(struct fake_file *file);
void fake_file_write(struct fake_file *file, uint64_t offset, struct slice bytes);
void fake_file_truncate(struct fake_file *file, uint64_t bytes);

/* Takes the unsynced changes to the device, or fails to. Reads see no difference. */
void fake_file_sync(struct fake_files *files, struct fake_file *file, enum fake_loss loss);

/* Makes the file as long on the device as in the cache, with zeroes. */
void fake_file_sync_length(struct fake_file *file);

/* What the device would have if the unsynced changes reached it now. The caller frees it. */
struct buffer fake_file_on_device(const struct fake_file *file);

/* Makes the views show `cached` again, between two offsets. */
void fake_file_show(struct fake_file *file, size_t from, size_t to);

/* Returns whether any of these bytes were cold. */
bool fake_file_warm(struct fake_file *file, uint64_t offset, size_t length);
bool fake_file_is_resident(const struct fake_file *file, size_t page);

struct fake_view *fake_file_map(struct fake_file *file, size_t length);
void fake_view_remap(struct fake_view *view, struct fake_file *file);
void fake_view_unmap(struct fake_view *view);

/* Grows with zeroes, or shrinks. */
void fake_resize(struct buffer *buffer, size_t length);
