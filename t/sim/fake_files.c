#include "fake_files.h"

#include <stdio.h>

#include "base/memory.h"
#include "fake_pages.h"

enum { SECTOR_BYTES = 512 };

struct change {
    struct list entry;
    bool truncates; /* to `offset` */
    size_t offset;
    size_t length;
    char bytes[];
};

struct name_change {
    struct list entry;
    struct fake_file *file;
    char from[FAKE_NAME_BYTES]; /* empty for a new file */
    char to[FAKE_NAME_BYTES];   /* empty for a removal */
};

void fake_resize(struct buffer *buffer, size_t length)
{
    if (length > buffer->end) {
        size_t added = length - buffer->end;
        memset(buffer_reserve(buffer, added), 0, added);
    }
    buffer->end = length;
}

static void overwrite(struct buffer *buffer, size_t offset, const char *bytes, size_t length)
{
    if (length == 0)
        return;
    fake_resize(buffer, max_size(buffer->end, offset + length));
    memmove(buffer->memory + offset, bytes, length);
}

void fake_file_show(struct fake_file *file, size_t from, size_t to)
{
    LIST_EACH(at, &file->views) {
        struct fake_view *view = CONTAINER_OF(at, struct fake_view, entry);
        size_t end = min_size(to, view->length);
        size_t zeroes = max_size(from, min_size(end, file->cached.end));

        if (from < zeroes)
            memcpy(view->bytes + from, file->cached.memory + from, zeroes - from);
        if (zeroes < end)
            memset(view->bytes + zeroes, 0, end - zeroes);
        view->used = max_size(view->used, end);
    }
}

static void free_view(struct fake_view *view)
{
    fake_pages_free(view->bytes, view->length, view->used);
    free(view);
}

struct fake_view *fake_file_map(struct fake_file *file, size_t length)
{
    struct fake_view *view = memory_zeroed(1, sizeof *view);

    *view = (struct fake_view){.file = file,
                               .length = length,
                               .used = min_size(length, file->cached.end),
                               .bytes = fake_pages_new(length)};
    if (view->used > 0)
        memcpy(view->bytes, file->cached.memory, view->used);
    list_append(&file->views, &view->entry);
    file->references++;
    return view;
}

void fake_view_remap(struct fake_view *view, struct fake_file *file)
{
    if (file == view->file)
        return;
    list_remove(&view->entry);
    fake_file_release(view->file);
    view->file = file;
    list_append(&file->views, &view->entry);
    file->references++;
    fake_file_show(file, 0, max_size(view->used, file->cached.end));
}

void fake_view_unmap(struct fake_view *view)
{
    list_remove(&view->entry);
    fake_file_release(view->file);
    free_view(view);
}

bool fake_file_warm(struct fake_file *file, uint64_t offset, size_t length)
{
    bool was_cold = false;

    for (uint64_t page = offset / DISK_PAGE_BYTES;
         page < file->cold.end && page * DISK_PAGE_BYTES < offset + length; page++) {
        was_cold |= file->cold.memory[page] != 0;
        file->cold.memory[page] = 0;
    }
    return was_cold;
}

bool fake_file_is_resident(const struct fake_file *file, size_t page)
{
    return page * DISK_PAGE_BYTES < file->cached.end &&
           (page >= file->cold.end || file->cold.memory[page] == 0);
}

static struct change *add_change(struct fake_file *file, uint64_t offset, size_t length)
{
    struct change *change = memory_resize(NULL, 1, sizeof *change + length);

    *change = (struct change){.offset = (size_t)offset, .length = length};
    list_append(&file->changes, &change->entry);
    return change;
}

void fake_file_write(struct fake_file *file, uint64_t offset, struct slice bytes)
{
    if (bytes.length == 0)
        return;
    memcpy(add_change(file, offset, bytes.length)->bytes, bytes.bytes, bytes.length);
    overwrite(&file->cached, (size_t)offset, bytes.bytes, bytes.length);
    fake_file_show(file, (size_t)offset, (size_t)offset + bytes.length);
    (void)fake_file_warm(file, offset, bytes.length);
}

void fake_file_truncate(struct fake_file *file, uint64_t bytes)
{
    size_t old_bytes = file->cached.end;

    add_change(file, bytes, 0)->truncates = true;
    fake_resize(&file->cached, (size_t)bytes);
    fake_file_show(file, (size_t)bytes, old_bytes);
}

static void garble(struct random *random, struct buffer *durable, struct change *change)
{
    for (size_t done = 0; done < change->length;) {
        size_t offset = change->offset + done;
        size_t length = min_size(change->length - done, SECTOR_BYTES - offset % SECTOR_BYTES);
        uint64_t fate = random_below(random, 8);

        if (fate == 0) {
            for (size_t i = 0; i < length; i++)
                change->bytes[done + i] = (char)random_next(random);
        }
        if (fate == 1) /* the size got there, and the bytes did not */
            fake_resize(durable, max_size(durable->end, offset + length));
        else if (fate != 2)
            overwrite(durable, offset, change->bytes + done, length);
        done += length;
    }
}

static void carry_out(struct random *random, struct buffer *durable, struct change *change,
                      bool garbled)
{
    if (change->truncates) {
        if (!garbled || random_below(random, 2) == 0)
            fake_resize(durable, change->offset);
    } else if (garbled) {
        garble(random, durable, change);
    } else {
        overwrite(durable, change->offset, change->bytes, change->length);
    }
}

struct buffer fake_file_on_device(const struct fake_file *file)
{
    struct buffer contents = {0};

    buffer_append(&contents, buffer_slice(&file->durable));
    LIST_EACH(at, &file->changes)
        carry_out(NULL, &contents, CONTAINER_OF(at, struct change, entry), false);
    return contents;
}

static enum fake_loss choose_loss(struct fake_files *files, enum fake_loss loss)
{
    if (loss != FAKE_LOSS_RANDOM)
        return loss;
    return (enum fake_loss)(1 + random_below(&files->random, FAKE_LOSS_COUNT - 1));
}

/* How many of a list of changes are carried out. */
static size_t count_kept(struct fake_files *files, struct list *changes, enum fake_loss loss)
{
    size_t count = 0;

    if (loss != FAKE_LOSS_TEAR)
        return loss == FAKE_LOSS_DROP ? 0 : SIZE_MAX;
    for (struct list *at = changes->next; at != changes; at = at->next)
        count++;
    return (size_t)random_below(&files->random, count + 1);
}

void fake_file_sync(struct fake_files *files, struct fake_file *file, enum fake_loss loss)
{
    loss = choose_loss(files, loss);
    size_t kept = count_kept(files, &file->changes, loss);
    size_t position = 0;

    LIST_EACH(at, &file->changes) {
        struct change *change = CONTAINER_OF(at, struct change, entry);

        if (position < kept)
            carry_out(&files->random, &file->durable, change, loss == FAKE_LOSS_GARBLE);
        else if (position == kept && loss == FAKE_LOSS_TEAR && change->length > 0)
            overwrite(&file->durable, change->offset, change->bytes,
                      (size_t)random_below(&files->random, change->length));
        position++;
        free(change);
    }
    list_init(&file->changes);
}

void fake_file_sync_length(struct fake_file *file)
{
    fake_resize(&file->durable, max_size(file->durable.end, file->cached.end));
}

static void free_file(struct fake_file *file)
{
    LIST_EACH(at, &file->changes)
        free(CONTAINER_OF(at, struct change, entry));
    LIST_EACH(at, &file->views)
        free_view(CONTAINER_OF(at, struct fake_view, entry));
    list_remove(&file->entry);
    buffer_free(&file->cached);
    buffer_free(&file->durable);
    buffer_free(&file->cold);
    free(file);
}

void fake_file_release(struct fake_file *file)
{
    if (--file->references == 0)
        free_file(file);
}

static struct fake_file *new_file(struct fake_files *files)
{
    struct fake_file *file = memory_zeroed(1, sizeof *file);

    list_init(&file->changes);
    list_init(&file->views);
    list_append(&files->files, &file->entry);
    return file;
}

/* Where a name is, or would go. */
static size_t position_of(const struct fake_directory *directory, const char *name)
{
    size_t position = 0;

    while (position < directory->count && strcmp(directory->names[position].text, name) < 0)
        position++;
    return position;
}

static struct fake_file *look_up(const struct fake_directory *directory, const char *name)
{
    size_t position = position_of(directory, name);

    if (position == directory->count || strcmp(directory->names[position].text, name) != 0)
        return NULL;
    return directory->names[position].file;
}

static void unbind(struct fake_directory *directory, const char *name)
{
    if (look_up(directory, name) == NULL)
        return;
    size_t position = position_of(directory, name);
    struct fake_name *at = &directory->names[position];
    fake_file_release(at->file);
    memmove(at, at + 1, (--directory->count - position) * sizeof *at);
}

static void bind_name(struct fake_directory *directory, const char *name, struct fake_file *file)
{
    assert(file != NULL);
    file->references++;
    unbind(directory, name);
    directory->names =
        memory_resize(directory->names, directory->count + 1, sizeof(struct fake_name));

    size_t position = position_of(directory, name);
    struct fake_name *at = &directory->names[position];
    memmove(at + 1, at, (directory->count++ - position) * sizeof *at);
    (void)snprintf(at->text, sizeof at->text, "%s", name);
    at->file = file;
}

static void change_name(struct fake_directory *directory, const struct name_change *change)
{
    if (change->from[0] != '\0' && look_up(directory, change->from) == change->file)
        unbind(directory, change->from);
    if (change->to[0] != '\0')
        bind_name(directory, change->to, change->file);
}

static void forget_name_change(struct name_change *change)
{
    list_remove(&change->entry);
    fake_file_release(change->file);
    free(change);
}

struct fake_file *fake_files_find(const struct fake_files *files, const char *name)
{
    return look_up(&files->cached, name);
}

struct fake_file *fake_files_rename(struct fake_files *files, const char *from, const char *to)
{
    struct name_change *change = memory_zeroed(1, sizeof *change);

    change->file = from == NULL ? new_file(files) : fake_files_find(files, from);
    assert(change->file != NULL);
    change->file->references++;
    (void)snprintf(change->from, sizeof change->from, "%s", from == NULL ? "" : from);
    (void)snprintf(change->to, sizeof change->to, "%s", to == NULL ? "" : to);
    change_name(&files->cached, change);
    list_append(&files->name_changes, &change->entry);
    return change->file;
}

void fake_files_sync_names(struct fake_files *files, const char *name)
{
    LIST_EACH(at, &files->name_changes) {
        struct name_change *change = CONTAINER_OF(at, struct name_change, entry);

        if (name == NULL || strcmp(change->from, name) == 0 || strcmp(change->to, name) == 0) {
            change_name(&files->durable, change);
            forget_name_change(change);
        }
    }
}

static void cut_names(struct fake_files *files, enum fake_loss loss)
{
    size_t kept = count_kept(files, &files->name_changes, loss);
    size_t position = 0;

    LIST_EACH(at, &files->name_changes) {
        struct name_change *change = CONTAINER_OF(at, struct name_change, entry);

        if (position++ < kept && (loss != FAKE_LOSS_GARBLE || random_below(&files->random, 2) == 0))
            change_name(&files->durable, change);
        forget_name_change(change);
    }
    while (files->cached.count > 0)
        unbind(&files->cached, files->cached.names[files->cached.count - 1].text);
    for (size_t i = 0; i < files->durable.count; i++)
        bind_name(&files->cached, files->durable.names[i].text, files->durable.names[i].file);
}

bool fake_files_cut_power(struct fake_files *files, enum fake_loss loss)
{
    bool at_stake = !list_is_empty(&files->name_changes);

    cut_names(files, choose_loss(files, loss));
    LIST_EACH(at, &files->files) {
        struct fake_file *file = CONTAINER_OF(at, struct fake_file, entry);
        size_t old_bytes = file->cached.end;

        at_stake |= !list_is_empty(&file->changes);
        fake_file_sync(files, file, loss);
        buffer_clear(&file->cached);
        buffer_append(&file->cached, buffer_slice(&file->durable));
        fake_file_show(file, 0, max_size(old_bytes, file->cached.end));
    }
    return at_stake;
}

void fake_files_init(struct fake_files *files, uint64_t seed)
{
    *files = (struct fake_files){.random = {seed}};
    list_init(&files->files);
    list_init(&files->name_changes);
}

void fake_files_free(struct fake_files *files)
{
    LIST_EACH(at, &files->name_changes)
        free(CONTAINER_OF(at, struct name_change, entry));
    LIST_EACH(at, &files->files)
        free_file(CONTAINER_OF(at, struct fake_file, entry));
    free(files->cached.names);
    free(files->durable.names);
}
