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

static struct {
    pthread_mutex_t mutex;
    struct demotion {
        union address address;
        uint64_t order; /* rises with each demotion; 0 in a free entry */
    } entries[RESOLVER_DEMOTED_MAX];
    uint64_t count;
} demoted = {.mutex = PTHREAD_MUTEX_INITIALIZER};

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

/* The address's entry, or else the one to reuse for it. Call it with the mutex. */
static struct demotion *find_demotion(const union address *address)
{
    struct demotion *oldest = demoted.entries;

    for (size_t i = 0; i < RESOLVER_DEMOTED_MAX; i++) {
        struct demotion *entry = &demoted.entries[i];
        if (address_equal(&entry->address, address))
            return entry;
        if (entry->order < oldest->order)
            oldest = entry;
    }
    return oldest;
}

void resolver_demote(const union address *address)
{
    pthread_mutex_lock(&demoted.mutex);
    *find_demotion(address) = (struct demotion){*address, ++demoted.count};
    pthread_mutex_unlock(&demoted.mutex);
}

static uint64_t demotion_order(const union address *address)
{
    pthread_mutex_lock(&demoted.mutex);
    const struct demotion *entry = find_demotion(address);
    uint64_t order = address_equal(&entry->address, address) ? entry->order : 0;
    pthread_mutex_unlock(&demoted.mutex);
    return order;
}

/* An insertion sort, since it must keep the name server's order among equals. */
static void sort_by_demotion(struct address_list *list)
{
    uint64_t orders[ADDRESS_LIST_MAX];

    for (size_t i = 0; i < list->count; i++) {
        union address address = list->entries[i];
        uint64_t order = demotion_order(&address);
        size_t at = i;

        for (; at > 0 && orders[at - 1] > order; at--) {
            orders[at] = orders[at - 1];
            list->entries[at] = list->entries[at - 1];
        }
        orders[at] = order;
        list->entries[at] = address;
    }
}

bool resolver_finish(int fd, struct address_list *list, struct error *error)
{
    struct answer answer;

    if (recv(fd, &answer, sizeof answer, 0) != (ssize_t)sizeof answer)
        return error_set(error, "the lookup of its name gave no answer");
    *list = answer.list;
    *error = answer.error;
    sort_by_demotion(list);
    return list->count > 0;
}
