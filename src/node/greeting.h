/* The first frame on an accepted link, which says who is calling and what for. node_accept() starts
 * to wait for it. */
#pragma once

struct node;

/* Closes the links that have not been greeted. */
void greeting_close_all(struct node *node);
