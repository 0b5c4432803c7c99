/* Offers the kernel to Python. Each function checks every size. Most then release Python's lock.
 *
 * _native.pyi gives their signatures.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

#include <pthread.h>

#define LENGTH(view, type) ((size_t)(view).len / sizeof(type))
/* A buffer that is released when its function returns. */
#define BUFFER __attribute__((cleanup(PyBuffer_Release))) Py_buffer

static PyObject *misfit(void)
{
    return PyErr_Format(PyExc_ValueError, "the arguments' sizes or types do not fit together");
}

static PyObject *shortened(PyObject *bytes, size_t size)
{
    return _PyBytes_Resize(&bytes, size) ? NULL : bytes;
}

/* A thread that waits for Python's lock wakes every 5 ms, and leaves its port unread. So only one
 * reader at a time waits for it, and the others go on emptying their ports. */
static pthread_mutex_t next_reader = PTHREAD_MUTEX_INITIALIZER;

static bool becomes_next_reader(double within_s)
{
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    long long ns = until.tv_nsec + 1e9 * within_s;
    until = (struct timespec){until.tv_sec + ns / 1000000000, ns % 1000000000};
    return !pthread_mutex_timedlock(&next_reader, &until);
}

static PyObject *py_gather(PyObject *self, PyObject *arguments)
{
    int port, stop;
    const char *ends;
    Py_ssize_t end_count, capacity;
    struct demand demand;
    struct progress progress = {0};
    if (!PyArg_ParseTuple(arguments, "ii(y#LLddd)dn", &port, &stop, &ends, &end_count,
                          &demand.records, &demand.last_records, &demand.round_s, &demand.pause_s,
                          &demand.patience_s, &progress.next_read_at, &capacity))
        return NULL;
    if (end_count < 1 || end_count > 2 || capacity < 1)
        return misfit();
    demand.ends[0] = ends[0];
    demand.ends[1] = ends[end_count - 1];
    PyObject *data = PyBytes_FromStringAndSize(NULL, capacity);
    if (!data)
        return NULL;
    uint8_t *bytes = (uint8_t *)PyBytes_AS_STRING(data);
    size_t size;
    Py_BEGIN_ALLOW_THREADS
    size = gather(port, stop, &demand, &progress, bytes, capacity);
    demand.records = 0;
    while (!becomes_next_reader(demand.round_s))
        size += gather(port, stop, &demand, &progress, bytes + size, capacity - size);
    Py_END_ALLOW_THREADS
    pthread_mutex_unlock(&next_reader);
    return Py_BuildValue("NLdd", shortened(data, size), progress.records, progress.arrived,
                         progress.next_read_at);
}

/* One record takes less time than to get the lock back, so this keeps it. */
static PyObject *py_decode_cobs(PyObject *self, PyObject *arguments)
{
    const uint8_t *record;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "y#", &record, &size))
        return NULL;
    PyObject *decoded = PyBytes_FromStringAndSize(NULL, size);
    if (!decoded)
        return NULL;
    return shortened(decoded, decode_cobs(record, size, (uint8_t *)PyBytes_AS_STRING(decoded)));
}

static PyObject *py_following_frames(PyObject *self, PyObject *arguments)
{
    const uint8_t *data, *header;
    Py_ssize_t size, start, header_bytes, row_bytes, most_rows;
    if (!PyArg_ParseTuple(arguments, "y#ny#nn", &data, &size, &start, &header, &header_bytes,
                          &row_bytes, &most_rows))
        return NULL;
    if (start < 0 || start > size || header_bytes != HEADER_BYTES || row_bytes < 1 || most_rows < 0)
        return misfit();
    PyObject *samples = PyBytes_FromStringAndSize(NULL, size - start);
    if (!samples)
        return NULL;
    uint8_t *bytes = (uint8_t *)PyBytes_AS_STRING(samples);
    size_t rows;
    Py_BEGIN_ALLOW_THREADS
    start += following_frames(data + start, size - start, header, row_bytes, most_rows, bytes, &rows);
    Py_END_ALLOW_THREADS
    return Py_BuildValue("Nn", shortened(samples, rows * row_bytes), start);
}

static PyObject *py_read_table(PyObject *self, PyObject *arguments)
{
    const char *text;
    Py_ssize_t size, width, longest_line;
    if (!PyArg_ParseTuple(arguments, "y#nn", &text, &size, &width, &longest_line))
        return NULL;
    if (!size || text[size - 1] != '\n' || width < 1 || longest_line < 0)
        return misfit();
    PyObject *table = PyBytes_FromStringAndSize(NULL, size / 2 * sizeof(double));
    if (!table)
        return NULL;
    double *values = (double *)PyBytes_AS_STRING(table);
    size_t count;
    Py_BEGIN_ALLOW_THREADS
    count = read_table(text, size, width, longest_line, values);
    Py_END_ALLOW_THREADS
    return shortened(table, count * sizeof(double));
}

static PyObject *py_scale_counts(PyObject *self, PyObject *arguments)
{
    BUFFER counts = {0}, scales = {0}, offsets = {0}, samples = {0};
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", &counts, &scales, &offsets, &samples))
        return NULL;
    size_t channels = LENGTH(scales, double), values = LENGTH(counts, int16_t);
    if (!channels || offsets.len != scales.len || LENGTH(samples, float) != values)
        return misfit();
    Py_BEGIN_ALLOW_THREADS
    scale_counts(counts.buf, values / channels, channels, scales.buf, offsets.buf, samples.buf);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *py_describe(PyObject *self, PyObject *arguments)
{
    PyObject *array;
    int with_clearance;
    BUFFER windows = {0}, taper = {0}, statistics = {0}, tapered = {0};
    if (!PyArg_ParseTuple(arguments, "Opy*w*w*", &array, &with_clearance, &taper, &statistics,
                          &tapered)
        || PyObject_GetBuffer(array, &windows, PyBUF_RECORDS_RO))
        return NULL;
    if (windows.ndim != 3 || strcmp(windows.format, "f") || windows.strides[2] != sizeof(float))
        return misfit();
    size_t channels = windows.shape[1], count = windows.shape[0] * channels, n = windows.shape[2];
    size_t taper_size = LENGTH(taper, float);
    if ((taper_size && taper_size != n) || LENGTH(tapered, float) != count * taper_size
        || LENGTH(statistics, float) != count * STATISTICS)
        return misfit();
    Py_BEGIN_ALLOW_THREADS
    for (size_t at = 0; at < count; at++) {
        Py_ssize_t window = at / channels, channel = at % channels;
        void *samples = (char *)windows.buf + window * windows.strides[0] + channel * windows.strides[1];
        describe(samples, n, with_clearance, taper_size ? taper.buf : NULL,
                 (float *)statistics.buf + at * STATISTICS, (float *)tapered.buf + at * taper_size);
    }
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *py_band_levels(PyObject *self, PyObject *arguments)
{
    BUFFER spectra = {0}, edges = {0}, levels = {0};
    if (!PyArg_ParseTuple(arguments, "y*y*w*", &spectra, &edges, &levels))
        return NULL;
    if (LENGTH(edges, int64_t) < 2)
        return misfit();
    const int64_t *edge = edges.buf;
    size_t bands = LENGTH(edges, int64_t) - 1, count = LENGTH(levels, float) / bands;
    size_t parts = edge[bands];
    for (size_t band = 0; band < bands; band++)
        if (edge[band] < 0 || edge[band] >= edge[bands])
            return misfit();
    if (LENGTH(spectra, float) / parts != count)
        return misfit();
    Py_BEGIN_ALLOW_THREADS
    for (size_t at = 0; at < count; at++)
        band_levels((float *)spectra.buf + at * parts, edge, bands, (float *)levels.buf + at * bands);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

/* A batch's rows also take less time than to get the lock back. */
static PyObject *py_track(PyObject *self, PyObject *arguments)
{
    Py_ssize_t count, stride;
    double settled, limit;
    BUFFER settings = {0}, residuals = {0}, state = {0}, errors = {0};
    if (!PyArg_ParseTuple(arguments, "(nndy*)y*dw*w*", &count, &stride, &settled, &settings,
                          &residuals, &limit, &state, &errors))
        return NULL;
    if (count < FEWEST_AVERAGES || count >= MOST_VIEWS || stride < 1 || errors.len != residuals.len)
        return misfit();
    size_t columns = LENGTH(state, double) / (3 * count + 3), limits = (count + 1) * columns;
    if (!columns || LENGTH(settings, double) != 2 * count + 2 * limits + columns
        || LENGTH(residuals, double) % columns)
        return misfit();
    double seen = ((double *)state.buf)[(3 * count + 2) * columns];
    if (!(seen >= 0 && seen < 0x1p53))
        return misfit();
    const double *rates = settings.buf, *rise = rates + 2 * count;
    struct bank bank = {count, columns,       stride, settled,
                        rates, rates + count, rise,   rise + limits, rise + 2 * limits};
    track(&bank, residuals.buf, LENGTH(residuals, double) / columns, limit, state.buf, errors.buf);
    Py_RETURN_NONE;
}

#define FUNCTION(name) {#name, py_##name, METH_VARARGS, NULL}
static PyMethodDef functions[] = {
    FUNCTION(gather),       FUNCTION(decode_cobs), FUNCTION(following_frames), FUNCTION(read_table),
    FUNCTION(scale_counts), FUNCTION(describe),    FUNCTION(band_levels),      FUNCTION(track),
    {0},
};

PyMODINIT_FUNC PyInit__native(void)
{
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", .m_methods = functions};
    prepare_crc();
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddStringMacro(module, VECTORS) || PyModule_AddStringMacro(module, SOURCES)))
        Py_CLEAR(module);
    return module;
}
