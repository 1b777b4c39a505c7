#include "kv/op.h"

#include <stdlib.h>

void op_free(struct op *op)
{
    buffer_free(&op->request_bytes);
    buffer_free(&op->reply_bytes);
    free(op);
}

void op_set_reply(struct op *op, const struct reply *reply)
{
    op->reply = *reply;
    buffer_clear(&op->reply_bytes);
    buffer_append(&op->reply_bytes, reply->value);
    op->reply.value = buffer_slice(&op->reply_bytes);
}

void op_set_reply_without_value(struct op *op, const struct reply *reply)
{
    op->reply = *reply;
    op->reply.value = (struct slice){0};
}

void mailbox_init(struct mailbox *mailbox, void (*wake)(void *context), void *context)
{
    *mailbox = (struct mailbox){.wake = wake, .context = context};
    list_init(&mailbox->entry);
    list_init(&mailbox->staged);
    list_init(&mailbox->ready);
    pthread_mutex_init(&mailbox->mutex, NULL);
}

void mailbox_destroy(struct mailbox *mailbox)
{
    pthread_mutex_destroy(&mailbox->mutex);
}

void mailbox_publish(struct mailbox *mailbox)
{
    pthread_mutex_lock(&mailbox->mutex);
    list_append_all(&mailbox->ready, &mailbox->staged);
    bool had_ready = atomic_exchange(&mailbox->has_ready, true);
    pthread_mutex_unlock(&mailbox->mutex);

    if (!had_ready && !mailbox->attended)
        mailbox->wake(mailbox->context);
}

void mailbox_collect(struct mailbox *mailbox, struct list *ops)
{
    if (!atomic_load(&mailbox->has_ready))
        return;
    pthread_mutex_lock(&mailbox->mutex);
    list_append_all(ops, &mailbox->ready);
    atomic_store(&mailbox->has_ready, false);
    pthread_mutex_unlock(&mailbox->mutex);
}
