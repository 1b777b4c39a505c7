#include "net/resolver.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"

struct question {
    struct endpoint endpoint;
    int fd;
};

struct answer {
    struct address_list list; /* empty on failure */
    struct error error;
};

static _Atomic unsigned thread_count;

static void *answer_question(void *context)
{
    struct question question = *(struct question *)context;
    struct answer answer = {0};

    free(context);
    (void)endpoint_resolve(&question.endpoint, &answer.list, &answer.error);
    (void)send(question.fd, &answer, sizeof answer, MSG_NOSIGNAL);
    close(question.fd);
    atomic_fetch_sub(&thread_count, 1);
    return NULL;
}

/* Returns 0 or an errno. */
static int start_thread(const struct endpoint *endpoint, int fd)
{
    struct question *question = memory_zeroed(1, sizeof *question);
    pthread_t thread;
    int result = EAGAIN;

    *question = (struct question){*endpoint, fd};
    if (atomic_fetch_add(&thread_count, 1) < RESOLVER_THREADS_MAX)
        result = pthread_create(&thread, NULL, answer_question, question);
    if (result == 0) {
        pthread_detach(thread);
    } else {
        atomic_fetch_sub(&thread_count, 1);
        free(question);
    }
    return result;
}

int resolver_start(const struct endpoint *endpoint, struct error *error)
{
    int ends[2];
    int result;

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) != 0) {
        result = errno;
    } else {
        result = start_thread(endpoint, ends[1]);
        if (result == 0)
            return ends[0];
        close(ends[0]);
        close(ends[1]);
    }
    error_set(error, "cannot start to look up \"%s\": %s", endpoint->host, strerror(result));
    return -1;
}

bool resolver_finish(int fd, struct address_list *list, struct error *error)
{
    struct answer answer;

    if (recv(fd, &answer, sizeof answer, 0) != (ssize_t)sizeof answer)
        return error_set(error, "the lookup of its name gave no answer");
    *list = answer.list;
    *error = answer.error;
    return list->count > 0;
}
