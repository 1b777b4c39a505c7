#include "front/budget.h"

void budget_init(struct budget *budget, size_t limit_bytes)
{
    *budget = (struct budget){.limit_bytes = limit_bytes};
    list_init(&budget->line);
}

/* Two may be held even if they do not fit, so that one slow client does not stop the line. */
static bool has_room(const struct budget *budget, const struct reservation *reservation)
{
    size_t half_bytes = budget->limit_bytes / 2;

    return budget->reserved_bytes + reservation->bytes <= half_bytes ||
           (budget->held_count < 2 && budget->reserved_bytes <= half_bytes) ||
           (reservation->is_urgent && budget->urgent_count == 0);
}

static void hold(struct budget *budget, struct reservation *reservation)
{
    reservation->state = RESERVATION_HELD;
    budget->reserved_bytes += reservation->bytes;
    budget->held_count++;
    budget->urgent_count += reservation->is_urgent;
}

bool budget_reserve(struct budget *budget, struct reservation *reservation, size_t bytes,
                    bool is_urgent)
{
    if (reservation->state != RESERVATION_NONE)
        return reservation->state == RESERVATION_HELD;
    reservation->bytes = bytes;
    reservation->is_urgent = is_urgent;
    if ((is_urgent || list_is_empty(&budget->line)) && has_room(budget, reservation)) {
        hold(budget, reservation);
        return true;
    }
    reservation->state = RESERVATION_WAITING;
    list_append(is_urgent ? budget->line.next : &budget->line, &reservation->entry);
    return false;
}

void budget_release(struct budget *budget, struct reservation *reservation)
{
    if (reservation->state == RESERVATION_WAITING)
        list_remove(&reservation->entry);
    if (reservation->state == RESERVATION_HELD) {
        assert(budget->reserved_bytes >= reservation->bytes);
        budget->reserved_bytes -= reservation->bytes;
        budget->held_count--;
        budget->urgent_count -= reservation->is_urgent;
    }
    *reservation = (struct reservation){0};
}

struct reservation *budget_admit(struct budget *budget)
{
    if (list_is_empty(&budget->line))
        return NULL;

    struct reservation *first = CONTAINER_OF(budget->line.next, struct reservation, entry);
    if (!has_room(budget, first))
        return NULL;
    list_remove(&first->entry);
    hold(budget, first);
    budget->admissions++;
    return first;
}
