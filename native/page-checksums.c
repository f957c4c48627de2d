/*
 * A SQLite extension that checks every page of a database as it is read from the disk.
 *
 * It applies to a database PATH that has a file PATH-sums, and to no other. That file holds a CRC-32 for each page,
 * four bytes little-endian at 4 * (page number - 1). The database itself stays an ordinary one.
 *
 * The database must use a write-ahead log, and one connection at a time. Its file then changes only in a checkpoint,
 * which syncs both files before it empties the log. So after a power cut, a page that is out of step with its checksum
 * is one that SQLite reads from the log, and writes again.
 *
 * SQLite checks the log only when it opens it, so the checksums of the pages there are kept in memory. Each commit also
 * copies them to PATH-wal-sums: for each frame the checksum and the page's number. If the process dies, and another
 * program then moves the log into the database, they tell its pages from damaged ones.
 */
#define _FILE_OFFSET_BITS 64
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <sqlite3ext.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

SQLITE_EXTENSION_INIT1

/* zlib's CRC-32. Every build of Node.js exports it, but not every one comes with its header. */
unsigned long crc32(unsigned long crc, const unsigned char *bytes, unsigned int count);

#define PAGE_BYTES 4096
#define SUM_BYTES 4
#define LOG_HEADER_BYTES 32
#define FRAME_HEADER_BYTES 24
#define FRAME_BYTES (FRAME_HEADER_BYTES + PAGE_BYTES)

/* Little-endian. The page's number is 0 while the frame is unknown. */
typedef struct {
  uint32_t checksum;
  uint32_t page;
} Frame;

/* An open database or write-ahead log. The underlying VFS's own file structure follows it in memory. */
typedef struct {
  sqlite3_file base;
  /* The descriptor of PATH-sums for a database. For a log it is that of PATH-wal-sums, or -1 if that cannot be made. */
  int sums;
  /* The remaining fields are used only for a write-ahead log. */
  char *log_sums_path;
  Frame *frames;
  sqlite3_int64 frame_count;
  /* The first frame that has been written since the last commit, or -1. */
  sqlite3_int64 first_uncopied;
  int is_committing;
} CheckedFile;

static sqlite3_vfs *system_vfs;
static sqlite3_vfs checking_vfs;
static uint32_t empty_page_crc;

static sqlite3_file *inner(sqlite3_file *file) { return (sqlite3_file *)((CheckedFile *)file + 1); }

/* The checksum is 0 for a page of zeros, so that a page that was never written matches a gap in PATH-sums. */
static uint32_t checksum_of(const void *page) { return crc32(0, page, PAGE_BYTES) ^ empty_page_crc; }

static int is_page(int bytes, sqlite3_int64 offset) { return bytes == PAGE_BYTES && offset % PAGE_BYTES == 0; }

static int check_page(CheckedFile *file, const void *page, sqlite3_int64 offset) {
  uint32_t stored = 0;
  if (pread(file->sums, &stored, SUM_BYTES, offset / PAGE_BYTES * SUM_BYTES) < 0) return SQLITE_IOERR_READ;
  return le32toh(stored) == checksum_of(page) ? SQLITE_OK : SQLITE_CORRUPT;
}

static int record_page(CheckedFile *file, const void *page, sqlite3_int64 offset) {
  uint32_t sum = htole32(checksum_of(page));
  if (pwrite(file->sums, &sum, SUM_BYTES, offset / PAGE_BYTES * SUM_BYTES) == SUM_BYTES) return SQLITE_OK;
  return errno == ENOSPC || errno == EDQUOT ? SQLITE_FULL : SQLITE_IOERR_WRITE;
}

static Frame *frame_at(CheckedFile *file, sqlite3_int64 index) {
  if (index >= file->frame_count) {
    sqlite3_int64 count = 2 * index + 1024;
    Frame *frames = sqlite3_realloc64(file->frames, count * sizeof *frames);
    if (!frames) return NULL;
    memset(frames + file->frame_count, 0, (count - file->frame_count) * sizeof *frames);
    file->frames = frames;
    file->frame_count = count;
  }
  return file->frames + index;
}

static uint32_t big_endian_word(const char *bytes) {
  uint32_t word;
  memcpy(&word, bytes, sizeof word);
  return be32toh(word);
}

/*
 * SQLite reads a frame's page alone, or with the frame's header when it opens the log. Both reads end with the frame.
 */
static int check_frame(CheckedFile *file, const char *buffer, int bytes, sqlite3_int64 offset) {
  sqlite3_int64 end = offset + bytes - LOG_HEADER_BYTES;
  if (bytes < PAGE_BYTES || end % FRAME_BYTES != 0) return SQLITE_OK;
  Frame *frame = frame_at(file, end / FRAME_BYTES - 1);
  if (!frame) return SQLITE_IOERR_NOMEM;
  uint32_t checksum = htole32(checksum_of(buffer + bytes - PAGE_BYTES));
  if (frame->page == 0) *frame = (Frame){checksum, bytes == FRAME_BYTES ? htole32(big_endian_word(buffer)) : 0};
  return frame->checksum == checksum ? SQLITE_OK : SQLITE_CORRUPT;
}

/* SQLite writes a frame's header and then its page. A header is the page's number, and then a size if it commits. */
static int record_frame(CheckedFile *file, const char *buffer, int bytes, sqlite3_int64 offset) {
  if (offset < LOG_HEADER_BYTES) return SQLITE_OK;
  sqlite3_int64 index = (offset - LOG_HEADER_BYTES) / FRAME_BYTES;
  Frame *frame = frame_at(file, index);
  if (!frame) return SQLITE_IOERR_NOMEM;
  if (bytes == FRAME_HEADER_BYTES) {
    frame->page = htole32(big_endian_word(buffer));
    file->is_committing = big_endian_word(buffer + 4) != 0;
  }
  if (bytes != PAGE_BYTES) return SQLITE_OK;
  frame->checksum = htole32(checksum_of(buffer));
  if (file->first_uncopied < 0 || index < file->first_uncopied) file->first_uncopied = index;
  if (!file->is_committing) return SQLITE_OK;
  sqlite3_int64 first = file->first_uncopied;
  /* Without this copy the database is still whole, so a failure is no error. */
  if (pwrite(file->sums, file->frames + first, (index + 1 - first) * sizeof *frame, first * sizeof *frame) >= 0)
    file->first_uncopied = -1;
  file->is_committing = 0;
  return SQLITE_OK;
}

static int checked_read(sqlite3_file *base, void *buffer, int bytes, sqlite3_int64 offset) {
  CheckedFile *file = (CheckedFile *)base;
  int status = inner(base)->pMethods->xRead(inner(base), buffer, bytes, offset);
  if (status != SQLITE_OK && status != SQLITE_IOERR_SHORT_READ) return status;
  int verdict = SQLITE_OK;
  if (file->log_sums_path) verdict = check_frame(file, buffer, bytes, offset);
  else if (is_page(bytes, offset)) verdict = check_page(file, buffer, offset);
  /* A damaged header may name another page size. */
  else if (bytes >= 512) verdict = SQLITE_CORRUPT;
  return verdict == SQLITE_OK ? status : verdict;
}

static int checked_write(sqlite3_file *base, const void *buffer, int bytes, sqlite3_int64 offset) {
  CheckedFile *file = (CheckedFile *)base;
  int status = SQLITE_IOERR_WRITE;
  if (file->log_sums_path) status = record_frame(file, buffer, bytes, offset);
  else if (is_page(bytes, offset)) status = record_page(file, buffer, offset);
  return status == SQLITE_OK ? inner(base)->pMethods->xWrite(inner(base), buffer, bytes, offset) : status;
}

static int checked_sync(sqlite3_file *base, int flags) {
  CheckedFile *file = (CheckedFile *)base;
  if (!file->log_sums_path && fdatasync(file->sums) != 0) return SQLITE_IOERR_FSYNC;
  return inner(base)->pMethods->xSync(inner(base), flags);
}

static int checked_close(sqlite3_file *base) {
  CheckedFile *file = (CheckedFile *)base;
  if (file->sums >= 0) close(file->sums);
  if (file->log_sums_path) unlink(file->log_sums_path);
  sqlite3_free(file->log_sums_path);
  sqlite3_free(file->frames);
  return inner(base)->pMethods->xClose(inner(base));
}

/* Empties PATH-wal-sums with the log, so that its old pages cannot pass for those of another program's checkpoint. */
static int checked_truncate(sqlite3_file *base, sqlite3_int64 bytes) {
  CheckedFile *file = (CheckedFile *)base;
  if (file->log_sums_path && bytes == 0 && file->sums >= 0 && ftruncate(file->sums, 0) != 0) return SQLITE_IOERR_TRUNCATE;
  return inner(base)->pMethods->xTruncate(inner(base), bytes);
}

#define PASS_ON(file, method, ...) inner(file)->pMethods->method(inner(file), ##__VA_ARGS__)
static int pass_size(sqlite3_file *file, sqlite3_int64 *bytes) { return PASS_ON(file, xFileSize, bytes); }
static int pass_lock(sqlite3_file *file, int level) { return PASS_ON(file, xLock, level); }
static int pass_unlock(sqlite3_file *file, int level) { return PASS_ON(file, xUnlock, level); }
static int pass_is_reserved(sqlite3_file *file, int *is) { return PASS_ON(file, xCheckReservedLock, is); }
static int pass_control(sqlite3_file *file, int code, void *value) { return PASS_ON(file, xFileControl, code, value); }
static int pass_sector_size(sqlite3_file *file) { return PASS_ON(file, xSectorSize); }

/* Without this, SQLite reads the parts of large rows past its page cache, and not as whole pages. */
static int whole_pages_only(sqlite3_file *file) {
  return PASS_ON(file, xDeviceCharacteristics) & ~SQLITE_IOCAP_SUBPAGE_READ;
}

/* Version 1 of these methods has no shared memory and no memory mapping, so every page passes through them. */
static const sqlite3_io_methods checked_methods = {
    .iVersion = 1,
    .xClose = checked_close,
    .xRead = checked_read,
    .xWrite = checked_write,
    .xTruncate = checked_truncate,
    .xSync = checked_sync,
    .xFileSize = pass_size,
    .xLock = pass_lock,
    .xUnlock = pass_unlock,
    .xCheckReservedLock = pass_is_reserved,
    .xFileControl = pass_control,
    .xSectorSize = pass_sector_size,
    .xDeviceCharacteristics = whole_pages_only,
};

static int open_file(sqlite3_vfs *vfs, const char *name, sqlite3_file *base, int flags, int *out_flags) {
  (void)vfs;
  if (!name || !(flags & (SQLITE_OPEN_MAIN_DB | SQLITE_OPEN_WAL)))
    return system_vfs->xOpen(system_vfs, name, base, flags, out_flags);
  base->pMethods = NULL;
  char *path = sqlite3_mprintf("%s-sums", sqlite3_filename_database(name));
  if (!path) return SQLITE_NOMEM;
  int sums = open(path, O_RDWR | O_CLOEXEC);
  int is_unchecked = sums < 0 && errno == ENOENT;
  sqlite3_free(path);
  if (is_unchecked) return system_vfs->xOpen(system_vfs, name, base, flags, out_flags);
  if (sums < 0) return SQLITE_CANTOPEN;

  CheckedFile file = {.base = {&checked_methods}, .sums = sums, .first_uncopied = -1};
  if (flags & SQLITE_OPEN_WAL) {
    close(sums);
    file.log_sums_path = sqlite3_mprintf("%s-sums", name);
    if (!file.log_sums_path) return SQLITE_NOMEM;
    file.sums = open(file.log_sums_path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
  }
  int status = system_vfs->xOpen(system_vfs, name, inner(base), flags, out_flags);
  if (status == SQLITE_OK) {
    *(CheckedFile *)base = file;
    return status;
  }
  if (file.sums >= 0) close(file.sums);
  sqlite3_free(file.log_sums_path);
  return status;
}

/* page_checksums(pages): what PATH-sums holds for these pages. */
static void page_checksums(sqlite3_context *context, int count, sqlite3_value **values) {
  (void)count;
  const char *pages = sqlite3_value_blob(values[0]);
  int page_count = sqlite3_value_bytes(values[0]) / PAGE_BYTES;
  uint32_t *sums = sqlite3_malloc(SUM_BYTES * (page_count + 1));
  if (!sums) {
    sqlite3_result_error_nomem(context);
    return;
  }
  for (int page = 0; page < page_count; page++) sums[page] = htole32(checksum_of(pages + page * PAGE_BYTES));
  sqlite3_result_blob(context, sums, SUM_BYTES * page_count, sqlite3_free);
}

/* The extension's entry point. SQLite derives this name from the file's. */
int sqlite3_pagechecksums_init(sqlite3 *database, char **error, const sqlite3_api_routines *api) {
  static const unsigned char empty_page[PAGE_BYTES];
  (void)error;
  SQLITE_EXTENSION_INIT2(api);
  if (!system_vfs) {
    empty_page_crc = crc32(0, empty_page, PAGE_BYTES);
    system_vfs = sqlite3_vfs_find(NULL);
    checking_vfs = *system_vfs;
    checking_vfs.zName = "page-checksums";
    checking_vfs.szOsFile += sizeof(CheckedFile);
    checking_vfs.xOpen = open_file;
    sqlite3_vfs_register(&checking_vfs, 1);
  }
  int status = sqlite3_create_function(database, "page_checksums", 1, SQLITE_UTF8, NULL, page_checksums, NULL, NULL);
  return status == SQLITE_OK ? SQLITE_OK_LOAD_PERMANENTLY : status;
}
