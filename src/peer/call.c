#include "peer/call.h"

#include "cluster/protocol/hello.h"

static void finish(struct admin_call *call)
{
    admin_call_hang_up(call);
    if (!call->answered)
        admin_reply_free(call->reply);
    if (call->ended != NULL)
        call->ended(call);
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct admin_call *call = link->owner;
    struct hello hello;

    if (call->welcomed) {
        call->answered = admin_receive_reply(type, body, call->reply, call->error);
        link->is_dead_end = call->reply->map == NULL;
    } else if (hello_receive(FRAME_WELCOME, type, body, 0, &hello, call->error)) {
        call->welcomed = true;
        admin_send_request(link, call->request);
        return true;
    }
    finish(call);
    return true;
}

static void on_closed(struct link *link, const char *reason)
{
    struct admin_call *call = link->owner;

    error_set(call->error, "%s", hello_explain_close(link, reason));
    call->link = NULL;
    finish(call);
}

void admin_call_start(struct admin_call *call, struct network *network, const char *address)
{
    static const struct link_handler handler = {on_frame, on_closed};

    call->welcomed = call->answered = false;
    *call->reply = (struct admin_reply){0};
    error_set(call->error,
              "it does not answer; is it running, and is that its --peer-listen address?");
    call->link = link_dial(network, address, &handler, call);
    hello_send(call->link, FRAME_HELLO, &(struct hello){.purpose = LINK_MEMBERSHIP});
}

void admin_call_hang_up(struct admin_call *call)
{
    if (call->link != NULL)
        link_close(call->link);
    call->link = NULL;
}
