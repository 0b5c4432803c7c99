/* Follows residuals through a bank of averages. edge/averages.py explains the method. */

#include "kernel.h"

#include <math.h>

static const double CLIP = 2.0, CONFIRMED = 0.8, RELEASE = 0.6;

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }
static inline double within(double x, double low, double high) { return least(most(x, low), high); }

/* What holds for one view of one column until the baselines move. */
struct view {
    double low, high;                    /* the levels below and above which it departs */
    double per_rise, per_fall;           /* what turns a departure into an error */
    double rate, lowest, highest, level; /* of an average: how it moves, and where it is */
};

/* The state's rows, from one column's place in the first. */
#define AVERAGE(at) state[(at) * columns]
#define BEGAN(at) state[(count + (at)) * columns]
#define BASELINE(at) state[(2 * count + (at)) * columns]
#define HELD state[(3 * count + 1) * columns]

/* Take rows that lie within one stride, and tell whether the last is calm. */
static bool track_column(const struct bank *bank, size_t column, const double *residuals,
                         size_t rows, double seen, double limit, double *state, double *errors)
{
    size_t count = bank->averages, columns = bank->columns;
    const double *rise = bank->rise + column, *fall = bank->fall + column;
    double wander = bank->wander[column], narrowest = INFINITY;
    struct view views[MOST_VIEWS];
    for (size_t at = 0; at <= count; at++) {
        struct view *view = views + at;
        if (seen < bank->settled) {
            view->low = -(view->high = at < count ? wander : 0);
        } else {
            view->low = least(BASELINE(at), wander / 2);
            view->high = most(BASELINE(at), -wander / 2);
        }
        view->per_rise = 1 / (limit * rise[at * columns]);
        view->per_fall = 1 / (limit * fall[at * columns]);
        if (at < count)
            narrowest = least(narrowest, rise[at * columns]);
        if (at) {
            double began = at == 1 ? view->low : BEGAN(at - 1);
            view->lowest = least(began, view->low) - CLIP * fall[at * columns];
            began = at == 1 ? view->high : began;
            view->highest = most(began, view->high) + CLIP * rise[at * columns];
            view->rate = bank->rates[at - 1];
            view->level = AVERAGE(at - 1);
        }
    }
    double young = 1 / (floor(seen / bank->stride) * bank->stride + 1), worst = 0;
    if (young > views[count].rate)
        views[count].rate = least(views[count - 1].rate, young);

    const struct view *quickest = views + 1;
    double gross_low = quickest->low - limit * fall[columns] / 2;
    double gross_high = quickest->high + limit * rise[columns] / 2, graver = rise[0] / narrowest;
    for (size_t row = 0; row < rows; row++) {
        double latest = residuals[row * columns], quicker = latest;
        double clipped = within(latest, quickest->lowest, quickest->highest);
        bool gross = clipped != latest && (quickest->level > gross_high || quickest->level < gross_low);
        double error = most((latest - views->high) * views->per_rise,
                            (views->low - latest) * views->per_fall);
        worst = most(error, least(error * graver, 2 * graver * (error - 1 / limit) + 1 / limit));
        for (struct view *view = views + 1; view <= views + count; view++) {
            double allowed = (view == quickest ? 2 : 1) / CONFIRMED;
            if (view == quickest || !gross)
                view->level += view->rate * (within(clipped, view->lowest, view->highest) - view->level);
            error = most(least(view->level - view->high, (quicker - view->high) * allowed) * view->per_rise,
                         least(view->low - view->level, (view->low - quicker) * allowed) * view->per_fall);
            worst = most(worst, error);
            quicker = view->level;
        }
        HELD = error > 1 || (HELD && error >= RELEASE);
        worst = most(worst, 1.01 * HELD);
        errors[row * columns] = limit * worst;
    }
    for (size_t at = 0; at < count; at++)
        AVERAGE(at) = views[at + 1].level;
    return worst <= 1;
}

static void move_baselines(const struct bank *bank, size_t column, double seen, bool calm,
                           double *state)
{
    size_t count = bank->averages, columns = bank->columns, slowest = count * columns + column;
    double wander = bank->wander[column];
    for (size_t at = 0; at < count; at++) {
        bool is_last = at == count - 1;
        BEGAN(at) = AVERAGE(at);
        if (seen == bank->settled) {
            BASELINE(at) = within(AVERAGE(count - 3 + is_last), -wander, wander);
        } else if (seen > bank->settled) {
            double low = least(BASELINE(at), is_last ? -wander : -bank->fall[slowest]);
            double high = most(BASELINE(at), is_last ? wander : bank->rise[slowest]);
            double target = calm ? AVERAGE(count - 3) : within(AVERAGE(0), low, high);
            BASELINE(at) += bank->baseline_rates[at] * (target - BASELINE(at));
        }
    }
}

void track(const struct bank *bank, const double *residuals, size_t rows, double limit,
           double *state, double *errors)
{
    size_t columns = bank->columns;
    double *seen = state + (3 * bank->averages + 2) * columns;
    for (size_t start = 0, count; start < rows; start += count) {
        size_t left = bank->stride - (uint64_t)*seen % bank->stride, first = start * columns;
        count = left < rows - start ? left : rows - start;
        for (size_t at = 0; at < columns; at++) {
            bool calm = track_column(bank, at, residuals + first + at, count, seen[at], limit,
                                     state + at, errors + first + at);
            seen[at] += count;
            if (count == left)
                move_baselines(bank, at, seen[at], calm, state + at);
        }
    }
}
