// Lets a person change the three tables of a report, and save them. No server is needed.
(function () {
  const cell = (text) => (text.includes('"') ? '"' + text.replaceAll('"', '""') + '"' : text);

  // Returns a table's rows, and a function to call when they have changed.
  function table(name, columns) {
    const root = document.getElementById("smica-" + name);
    const rows = JSON.parse(root.dataset.rows);
    const first = rows.map((row) => ({ ...row }));
    root.querySelector(".smica-bar button").addEventListener("click", () => {
      const header = columns ?? Object.keys(rows[0]);
      const lines = [header, ...rows.map((row) => header.map((key) => row[key]))];
      const text = lines.map((line) => line.map(cell).join("\t") + "\n").join("");
      const link = document.createElement("a");
      link.href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
      link.download = root.dataset.name;
      link.click();
    });
    const count = () => {
      const changed = rows.filter((row, i) => row.status !== first[i]?.status).length;
      root.querySelector(".smica-changed").textContent = changed + " changed";
    };
    return { root, rows, first, count };
  }

  function tickBoxes({ root, rows, first, count }, key, changed) {
    for (const box of root.querySelectorAll("input[type=checkbox]")) {
      const index = Number(box.dataset[key]);
      box.checked = rows[index].status === "bad"; // a reload must not show unsaved marks
      box.addEventListener("change", () => {
        rows[index] = { ...first[index], status: box.checked ? "bad" : "good" };
        changed(box, rows[index], rows[index].status !== first[index].status);
        count();
      });
    }
  }

  tickBoxes(table("components"), "component", (box, row, differs) => {
    if (differs) row.annotate_method = "manual";
    const card = box.closest(".smica-card");
    card.classList.toggle("smica-removed", box.checked);
    card.querySelector(".smica-state").textContent = box.checked ? "REMOVED" : "kept";
  });
  tickBoxes(table("channels"), "channel", (box, row, differs) => {
    if (differs) row.status_description = "n/a";
  });

  const columns = ["onset", "duration", "status", "channel", "description", "fit"];
  const { root, rows, count } = table("stretches", columns);
  const form = root.querySelector("form");

  function show(row) {
    const line = root.querySelector("tbody").insertRow();
    for (const key of columns.slice(0, -1)) line.insertCell().textContent = row[key];
    const choice = document.createElement("select");
    for (const status of ["bad", "good", "restore"]) choice.add(new Option(status));
    choice.value = row.status;
    choice.addEventListener("change", () => {
      row.status = choice.value;
      count();
    });
    line.cells[2].replaceChildren(choice);
    return line;
  }

  // Returns a function that takes the new row out again.
  function add(onset, duration, status, channel) {
    const row = { onset, duration, status, channel, description: "n/a", fit: form.dataset.fit };
    rows.push(row);
    count();
    const line = show(row);
    return () => {
      rows.splice(rows.indexOf(row), 1);
      line.remove();
      count();
    };
  }

  rows.forEach(show);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const { onset, duration, channel } = form.elements;
    add(onset.value, duration.value, "bad", channel.value);
  });
  for (const box of document.querySelectorAll("input[data-onset]")) {
    let undo;
    box.checked = false;
    box.addEventListener("change", () => {
      if (box.checked) undo = add(box.dataset.onset, box.dataset.duration, "restore", "n/a");
      else undo();
    });
  }
})();
