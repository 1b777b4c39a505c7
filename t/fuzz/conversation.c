#include "conversation.h"

#include <stdlib.h>

#include "base/memory.h"
#include "item/item.h"
#include "proto/admin.h"

enum { BATCH_MAX = 8 };

void conversation_open(struct conversation *conversation, const struct parser_settings *settings)
{
    *conversation = (struct conversation){0};
    parser_init(&conversation->parser, settings);
}

static void free_slot(struct conversation_slot *slot)
{
    free(slot->memory);
    slot->memory = NULL;
}

static void flush(struct conversation *conversation)
{
    for (size_t i = 0; i < CONVERSATION_ITEMS_MAX; i++)
        free_slot(&conversation->slots[i]);
}

void conversation_close(struct conversation *conversation)
{
    flush(conversation);
    buffer_free(&conversation->input);
    buffer_free(&conversation->output);
    buffer_free(&conversation->scratch);
}

static bool holds(const struct conversation_slot *slot, struct slice key)
{
    return slot->memory != NULL && slice_equal(slot->item.key, key);
}

/* The key's slot, or else the one to put it in. */
static struct conversation_slot *find_slot(struct conversation *conversation, struct slice key)
{
    struct conversation_slot *spare =
        &conversation->slots[conversation->last_version % CONVERSATION_ITEMS_MAX];

    for (size_t i = 0; i < CONVERSATION_ITEMS_MAX; i++) {
        if (holds(&conversation->slots[i], key))
            return &conversation->slots[i];
        if (conversation->slots[i].memory == NULL)
            spare = &conversation->slots[i];
    }
    return spare;
}

static void keep(struct conversation_slot *slot, struct item item)
{
    char *memory = memory_resize(NULL, item.key.length + item.value.length, 1);

    assert(item.cas != 0 && (item.deadline == 0 || item.deadline > CONVERSATION_NOW));
    memcpy(memory, item.key.bytes, item.key.length);
    if (item.value.length > 0)
        memcpy(memory + item.key.length, item.value.bytes, item.value.length);
    item.key.bytes = memory;
    item.value.bytes = memory + item.key.length;
    free_slot(slot);
    *slot = (struct conversation_slot){item, memory};
}

static void answer(struct conversation *conversation, const struct request *request,
                   const struct reply *reply)
{
    request_counts_add(conversation->counts, request, reply);
    format_reply(&conversation->formatter, &conversation->output, request, reply);
}

static void serve_item(struct conversation *conversation, const struct request *request)
{
    const struct item_context context = {CONVERSATION_NOW, conversation->last_version + 1,
                                         conversation->parser.settings->value_max_bytes,
                                         &conversation->scratch};
    struct conversation_slot *slot = find_slot(conversation, request->key);
    bool has_old = holds(slot, request->key) && !item_is_blind_write(request);
    struct record record;
    struct reply reply;

    assert(request->key.length > 0 && request->key.length <= KEY_MAX_BYTES);
    bool changed = item_apply(has_old ? &slot->item : NULL, request, &context, &record, &reply);
    assert(changed || !item_is_blind_write(request));
    answer(conversation, request, &reply);
    if (!changed)
        return;

    conversation->last_version = record.version;
    assert(record.item.value.length <= context.value_max_bytes);
    if (record.kind == RECORD_PUT)
        keep(slot, record.item);
    else if (holds(slot, request->key))
        free_slot(slot);
}

static void serve_admin(struct conversation *conversation, const struct request *request)
{
    enum admin_command command = admin_command_of(request);
    struct buffer *output = &conversation->output;

    if (conversation->parser.state == PARSER_CHECKING_LOGIN) {
        bool valid = slice_equal(request->value, SLICE("secret")) &&
                     (command != ADMIN_LOGIN || slice_equal(request->key, SLICE("user")));
        parser_finish_login(&conversation->parser, valid);
        format_answer(output, request, valid ? ANSWER_OK : ANSWER_LOGIN_REFUSED);
    } else if (command == ADMIN_VERSION) {
        format_version(output, request);
    } else if (command == ADMIN_QUIT || command == ADMIN_VERBOSITY) {
        format_answer(output, request, ANSWER_OK);
    } else {
        buffer_append(output, SLICE("["));
        buffer_append(output, request->value);
        buffer_append(output, SLICE("]"));
    }
}

static void serve(struct conversation *conversation, const struct request *request)
{
    if (request->command == COMMAND_BARRIER) {
        serve_admin(conversation, request);
        return;
    }
    assert(conversation->parser.logged_in || request->command == COMMAND_ECHO);
    if (request->command == COMMAND_FLUSH)
        flush(conversation);
    if (!command_has_key(request->command))
        answer(conversation, request, &(struct reply){.status = STATUS_OK});
    else if (slice_equal(request->key, SLICE("down")))
        answer(conversation, request, &(struct reply){.status = STATUS_TIMED_OUT});
    else
        serve_item(conversation, request);
}

/* Works on a copy of the exact size, so that a sanitizer sees any read past the input. */
static size_t run_batch(struct conversation *conversation)
{
    struct slice input = buffer_slice(&conversation->input);
    struct request requests[BATCH_MAX];
    size_t consumed_bytes;

    if (input.length == 0)
        return 0;
    char *copy = memcpy(memory_resize(NULL, input.length, 1), input.bytes, input.length);
    size_t count =
        parser_run(&conversation->parser, copy, input.length, &consumed_bytes, requests, BATCH_MAX);
    for (size_t i = 0; i < count; i++) {
        assert(requests[i].command != COMMAND_BARRIER || i == count - 1);
        serve(conversation, &requests[i]);
    }
    slice_take(&input, consumed_bytes);
    assert(slice_equal(input, (struct slice){copy + consumed_bytes, input.length}));
    buffer_consume(&conversation->input, consumed_bytes);
    free(copy);
    return count;
}

void conversation_send(struct conversation *conversation, struct slice bytes, size_t piece_bytes)
{
    const struct parser *parser = &conversation->parser;
    size_t wanted_max_bytes = max_size(parser->settings->value_max_bytes, PROTO_LOGIN_MAX_BYTES) +
                              PROTO_LINE_MAX_BYTES + 2;

    while (bytes.length > 0 && parser->state != PARSER_FINISHED) {
        buffer_append(&conversation->input,
                      slice_take(&bytes, min_size(piece_bytes, bytes.length)));
        while (run_batch(conversation) > 0)
            continue;
        assert(parser->state == PARSER_FINISHED ||
               buffer_length(&conversation->input) < parser->wanted_bytes);
        assert(parser->wanted_bytes <= wanted_max_bytes);
    }
}

void conversation_fuzz(enum protocol protocol, struct slice data)
{
    if (data.length == 0)
        return;

    unsigned choice = (uint8_t)slice_take(&data, 1).bytes[0];
    enum login login = protocol == PROTOCOL_BINARY ? LOGIN_SASL : LOGIN_TEXT;
    const struct parser_settings settings = {
        .protocol = protocol,
        .login = choice & 0x80 ? login : LOGIN_NONE,
        .value_max_bytes = CONVERSATION_VALUE_MAX_BYTES,
        .cas_disabled = (choice & 0x40) != 0,
        .flush_disabled = (choice & 0x20) != 0,
        .items_refused = (choice & 0x10) != 0,
    };
    struct conversation whole;
    struct conversation cut;

    conversation_open(&whole, &settings);
    conversation_open(&cut, &settings);
    conversation_send(&whole, data, SIZE_MAX);
    conversation_send(&cut, data, 1 + (choice & 0x0f));
    assert(slice_equal(buffer_slice(&whole.output), buffer_slice(&cut.output)));
    assert(whole.parser.state == cut.parser.state);
    conversation_close(&whole);
    conversation_close(&cut);
}
