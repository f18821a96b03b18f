// An NFSv4.1 client for load.c, as libnfs has only minor version 0. Its calls hold the operations that Linux sends.

enum { OP_ACCESS = 3, OP_CLOSE, OP_COMMIT, OP_CREATE, OP_GETATTR = 9, OP_GETFH, OP_LOOKUP = 15, OP_OPEN = 18, OP_PUTFH = 22,
       OP_PUTROOTFH = 24, OP_READ, OP_REMOVE = 28, OP_WRITE = 38, OP_EXCHANGE_ID = 42, OP_CREATE_SESSION, OP_DESTROY_SESSION,
       OP_SEQUENCE = 53, OP_DESTROY_CLIENTID = 57, OP_RECLAIM_COMPLETE };
// In words: a session's id, a state id, the results of SEQUENCE, and what precedes a reply's status.
enum { SESSION = 4, STATE = 4, SEQUENCE_RESULTS = 9, RPC_REPLY = 7 };

#define WORDS(c, ...) words(c, sizeof(uint32_t[]){__VA_ARGS__} / 4, (uint32_t[]){__VA_ARGS__})

static void words(Client *c, int count, const uint32_t *values) { for (int i = 0; i < count; i++) put(c, htonl(values[i]), 4); }
static void copy_words(Client *c, const void *from, int count) { c->at = mempcpy(c->at, from, 4 * count); }

static void opaque(Client *c, const void *bytes, uint32_t length) {
    WORDS(c, length);
    c->at = mempcpy(c->at, bytes, length);
    put(c, 0, -length % 4);
}

static uint8_t *skip(Client *c, int count) { return (c->at += 4 * count) - 4 * count; }
static uint32_t next_word(Client *c) { return ntohl(reply_u32(c, skip(c, 1) - c->message)); }
static void skip_bitmap(Client *c) { skip(c, next_word(c)); }
// Passes the number and the status of an operation.
static void next_results(Client *c) { skip(c, 2); }

static void begin_alone(Client *c, int operations) {
    c->at = c->message + 4;
    WORDS(c, ++c->xid, 0, 2, 100003, 4, 1, /* AUTH_SYS, as root */ 1, 20, 0, 0, 0, 0, 0, 0, 0, /* no tag */ 0, 1, operations);
}

static void begin_in_session(Client *c, int operations, int is_cached) {
    begin_alone(c, 1 + operations);
    WORDS(c, OP_SEQUENCE), copy_words(c, c->session, SESSION), WORDS(c, ++c->sequence, 0, 0, is_cached);
}

static void begin_at(Client *c, const Handle *handle, int operations, int is_cached) {
    begin_in_session(c, 1 + operations, is_cached);
    WORDS(c, OP_PUTFH), opaque(c, handle->bytes, handle->length);
}

static void ask_all_attributes(Client *c) { WORDS(c, OP_GETATTR, 2, 0x0010011a, 0x00b0a23a); }
static void ask_changed_attributes(Client *c) { WORDS(c, OP_GETATTR, 2, 0x18, 0x00302000); }

// Stops at the results of the first operation.
static void exchange(Client *c, const char *what) {
    uint32_t size = c->at - c->message, got = 0, mark = htonl((size - 4) | 1u << 31);
    memcpy(c->message, &mark, 4);
    if (write(c->socket, c->message, size) != size) fail(c, what);
    while (got < 4 || got < 4 + (ntohl(reply_u32(c, 0)) & ~(1u << 31))) {
        ssize_t n = read(c->socket, c->message + got, 2 * MIB - got);
        if (n <= 0) fail(c, what);
        got += n;
    }
    c->at = c->message + 4 * RPC_REPLY;
    if (got < 4 * (RPC_REPLY + 3) || (c->status = next_word(c))) fail(c, what);
    skip(c, 2), next_results(c);
}

// Stops at the results of the operation after the handle's.
static void exchange_at(Client *c, const char *what) { exchange(c, what), skip(c, SEQUENCE_RESULTS), next_results(c), next_results(c); }

static void take_handle(Client *c, Handle *handle) {
    next_results(c);
    if ((handle->length = next_word(c)) > sizeof handle->bytes) fail(c, "getfh");
    memcpy(handle->bytes, c->at, handle->length);
}

static void connect_nfs4(Client *c) {
    dial(c);
    begin_alone(c, 1), WORDS(c, OP_EXCHANGE_ID, 0, 1), opaque(c, c->folder, strlen(c->folder)), WORDS(c, 0, 0, 0);
    exchange(c, "exchange_id");
    memcpy(c->identity, c->at, sizeof c->identity);
    begin_alone(c, 1), WORDS(c, OP_CREATE_SESSION), copy_words(c, c->identity, 3);
    WORDS(c, 0, 0, MIB + PAGE, MIB + PAGE, PAGE, 16, 64, 0, 0, PAGE, PAGE, 0, 2, 1, 0, 0x40000000, 1, 0);
    exchange(c, "create_session");
    memcpy(c->session, c->at, sizeof c->session);
    begin_in_session(c, 1, 1), WORDS(c, OP_RECLAIM_COMPLETE, 0), exchange(c, "reclaim_complete");

    begin_in_session(c, 4, 1), WORDS(c, OP_PUTROOTFH, OP_LOOKUP), opaque(c, export_name + 1, strlen(export_name + 1));
    WORDS(c, OP_CREATE, 2), opaque(c, c->folder, strlen(c->folder)), WORDS(c, 2, 0, 1 << 1, 4, 0755, OP_GETFH);
    exchange_at(c, "mkdir");
    next_results(c), skip(c, 5), skip_bitmap(c), take_handle(c, &c->folder_handle);
}

static void disconnect_nfs4(Client *c) {
    begin_alone(c, 1), WORDS(c, OP_DESTROY_SESSION), copy_words(c, c->session, SESSION), exchange(c, "destroy_session");
    begin_alone(c, 1), WORDS(c, OP_DESTROY_CLIENTID), copy_words(c, c->identity, 2), exchange(c, "destroy_clientid");
}

static void create_nfs4(Client *c, const char *name) {
    begin_at(c, &c->folder_handle, 4, 1);
    WORDS(c, OP_OPEN, 0, /* read and write */ 3, 0), copy_words(c, c->identity, 2), opaque(c, "load", 4);
    WORDS(c, /* unchecked, with a mode */ 1, 0, 2, 0, 1 << 1, 4, 0644, 0), opaque(c, name, strlen(name));
    WORDS(c, OP_GETFH, OP_ACCESS, 0x2d), ask_all_attributes(c);
    exchange_at(c, "open");
    memcpy(c->state, skip(c, STATE), sizeof c->state);
    skip(c, 6), skip_bitmap(c);
    uint32_t delegation = next_word(c);
    if (delegation == 3) skip(c, next_word(c) - 1 < 2); else if (delegation) fail(c, "open, which gave a delegation,");
    take_handle(c, &c->file_handle);
}

static void close_nfs4(Client *c) {
    begin_at(c, &c->file_handle, 2, 1), ask_changed_attributes(c), WORDS(c, OP_CLOSE, 0), copy_words(c, c->state, STATE);
    exchange(c, "close");
}

static void commit_nfs4(Client *c) { begin_at(c, &c->file_handle, 1, 1), WORDS(c, OP_COMMIT, 0, 0, 0), exchange(c, "commit"); }
static void getattr_nfs4(Client *c) { begin_at(c, &c->file_handle, 1, 0), ask_all_attributes(c), exchange(c, "getattr"); }

static void remove_nfs4(Client *c, const char *name) {
    begin_at(c, &c->folder_handle, 1, 1), WORDS(c, OP_REMOVE), opaque(c, name, strlen(name)), exchange(c, "remove");
}

// Writes if there is data, and otherwise leaves `at` at what it has read. Returns how many bytes it moved.
static int transfer_nfs4(Client *c, const uint8_t *data, uint64_t offset, uint32_t length) {
    begin_at(c, &c->file_handle, data ? 2 : 1, data != NULL);
    WORDS(c, data ? OP_WRITE : OP_READ), copy_words(c, c->state, STATE), WORDS(c, offset >> 32, offset);
    if (data) WORDS(c, /* unstable */ 0), opaque(c, data, length), ask_changed_attributes(c); else WORDS(c, length);
    exchange_at(c, "read or write");
    skip(c, data == NULL);
    return next_word(c);
}
