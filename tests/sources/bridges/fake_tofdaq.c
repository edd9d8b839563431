/* A recorder with the ABI of TofDaqDll. Each wait takes one step of a script, and spectra come from a file. */
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { NOT_RUNNING = 0, SUCCESS = 4, OUT_OF_BOUNDS = 6, NO_DATA = 7, TIMEOUT = 8 };
enum { SAMPLES = 16000, BUFS = 4, DESCRIPTOR_BYTES = 1688 };

/* Return code, run, and bufs processed. */
static const int script[][3] = {
    {NOT_RUNNING, 0, 0}, {NO_DATA, 0, 0}, {SUCCESS, 0, 1}, {SUCCESS, 0, 1}, {TIMEOUT, 0, 1}, {SUCCESS, 0, 2},
    {SUCCESS, 0, 5},     {SUCCESS, 0, 11}, {SUCCESS, 1, 1}, {SUCCESS, 1, 2}, {TIMEOUT, 1, 3},
};
#ifndef SEGMENTS
#define SEGMENTS 1
#endif
#ifndef BUF_SECONDS
#define BUF_SECONDS 1.0
#endif
static int step = -1;
#define RUN script[step][1]
#define COUNT script[step][2]
#define PUT(type, offset, value) (*(type *)(descriptor + (offset)) = (value))

int _TwGetDescriptor(char *descriptor) {
    memset(descriptor, 0, DESCRIPTOR_BYTES);
    PUT(int32_t, 0, SAMPLES), PUT(int32_t, 12, 20000), PUT(int32_t, 16, SEGMENTS), PUT(int32_t, 20, 2);
    PUT(int32_t, 24, 1), PUT(int32_t, 28, BUFS), PUT(int32_t, 64, RUN);
    PUT(int32_t, 68, COUNT + 1), PUT(int32_t, 72, COUNT);
    PUT(float, 124, 1.25e-9f), PUT(int32_t, 128, 25000), PUT(float, 160, 2.5f);
    PUT(int32_t, 176, 2), PUT(double, 184, 1150.0), PUT(double, 192, -700.0);
    PUT(uint64_t, 1248, (11644473600ULL + 1700000000ULL + 11 * RUN) * 10000000ULL);
    return SUCCESS;
}

int _TwWaitForNewData(int milliseconds, char *descriptor, void **pointers, bool wait_for_reset) {
    if (!descriptor || !pointers || !wait_for_reset) abort();
    memset(pointers, 0, 13 * sizeof(void *));
    if (step + 1 < (int)(sizeof script / sizeof *script)) step++;
    else usleep(1000 * milliseconds);
    if (script[step][0] == SUCCESS) _TwGetDescriptor(descriptor);
    return script[step][0];
}

int _TwGetTofSpectrumFromShMem(float *out, int first, int last, int buf, bool normalise) {
    if (buf < 0 || buf >= BUFS || buf >= COUNT || first != last || first > 0 || normalise) return OUT_OF_BOUNDS;
    int latest_in_slot = buf + (COUNT - 1 - buf) / BUFS * BUFS;
    FILE *file = fopen("spectra.f32", "rb");
    fseek(file, sizeof(float) * SAMPLES * (11L * RUN + latest_in_slot), SEEK_SET);
    size_t read = fread(out, sizeof(float), SAMPLES, file);
    fclose(file);
    for (int k = 1; k < SEGMENTS; k++) memcpy(out + k * SAMPLES, out, sizeof(float) * SAMPLES);
    return read == SAMPLES ? SUCCESS : NO_DATA;
}

int _TwGetBufTimeFromShMem(double *seconds, int buf, int write) {
    *seconds = BUF_SECONDS * (write * BUFS + buf);
    return SUCCESS;
}

bool _TwSaturationWarning(void) { return RUN == 1 && COUNT == 3; }

int _TwGetRegUserDataSources(int *length, char *groups, int *sizes, int *types) {
    *length = 2;
    strcpy(groups, "/TPS2"), strcpy(groups + 256, "/Inlet");
    sizes[0] = 2, sizes[1] = 1, types[0] = 1, types[1] = 2;
    return SUCCESS;
}

int _TwGetRegUserDataDesc(char *group, int *count, char *labels) {
    strcpy(labels, strcmp(group, "/TPS2") ? "T [\xb0" "C]" : "MCP");
    if (*count > 1) strcpy(labels + 256, "Lens");
    return SUCCESS;
}

int _TwReadRegUserData(char *group, int count, double *values) {
    for (int k = 0; k < count; k++) values[k] = (strcmp(group, "/TPS2") ? 25 : 2000) + k;
    return SUCCESS;
}

/* A bridge must never hold up or steer the acquisition. */
int _TwLockBuf(int milliseconds, int buf) { abort(); }
int _TwStopAcquisition(void) { abort(); }
